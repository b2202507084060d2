/** Beyond these bounds an object is likelier to be a dictionary than one of many alike. */
const MAX_NAMES = 128;
const MAX_NAME_CHARS = 128;
/** Names made from data must fill neither the heap nor the time: so many new ones may follow one shape... */
const MAX_STRANGERS = 32;
/** ...and after so many in all, taken or not, every shape is forgotten that has no code of its own. */
const FORGET_AFTER = 8192;
const MAX_COMPILED = 1024;
/** A shape gets code of its own once this many objects have been made in it. */
const COMPILE_AFTER = 64;

type Make = new (values: readonly unknown[]) => Record<string, unknown>;

/** The property names of plain objects, in their order. Shapes form a tree, in which a child has one name more. */
export class ObjectShape {
  private children: Map<string, ObjectShape> | undefined;
  private likeliest: ObjectShape | undefined;
  private listed: string[] | undefined;
  private strangers = 0;
  /** It, or a longer one, has code of its own. */
  private isKept = false;
  private made = 0;
  private compiled: Make | undefined;

  private constructor(
    private readonly parent: ObjectShape | undefined,
    private readonly name: string,
    readonly size: number,
  ) {}

  private static readonly root = new ObjectShape(undefined, '', 0);
  private static newNames = 0;
  private static compiledCount = 0;

  /** Undefined if the object looks like a dictionary, or has a name that cannot be stored. */
  static of(object: object): ObjectShape | undefined {
    let shape: ObjectShape | undefined = ObjectShape.root;
    for (const name in object) {
      shape = shape.with(name, false);
      if (!shape) return undefined;
    }
    return shape;
  }

  /** The same for a list of names. It never fails for those of another shape. */
  static named(names: readonly string[]): ObjectShape | undefined {
    return names.reduce<ObjectShape | undefined>((shape, name) => shape?.with(name), ObjectShape.root);
  }

  get names(): readonly string[] {
    if (!this.listed) {
      this.listed = [];
      for (let shape: ObjectShape = this; shape.parent; shape = shape.parent) this.listed.unshift(shape.name);
    }
    return this.listed;
  }

  /** An object of this shape, with the first of these values. */
  make(values: readonly unknown[]): Record<string, unknown> {
    if (this.compiled) return new this.compiled(values);
    const { names } = this;
    if (++this.made === COMPILE_AFTER && ObjectShape.compiledCount++ < MAX_COMPILED) {
      this.compiled = compile(names);
      for (let shape: ObjectShape | undefined = this; shape; shape = shape.parent) shape.isKept = true;
    }
    const object: Record<string, unknown> = {};
    for (let at = 0; at < names.length; at++) object[names[at]!] = values[at];
    return object;
  }

  /** This shape with one name more. */
  with(name: string, insist = true): ObjectShape | undefined {
    if (this.likeliest?.name !== name) this.likeliest = this.children?.get(name) ?? this.grow(name, insist);
    return this.likeliest;
  }

  private grow(name: string, insist: boolean): ObjectShape | undefined {
    if (this.size >= MAX_NAMES || name.length > MAX_NAME_CHARS) return undefined;
    if (name === '__proto__' || !name.isWellFormed()) return undefined;
    if (++ObjectShape.newNames % FORGET_AFTER === 0) ObjectShape.root.forget();
    if (this.strangers >= MAX_STRANGERS && !insist) return undefined;
    this.strangers++;
    const child = new ObjectShape(this, name, this.size + 1);
    this.children ??= new Map();
    this.children.set(name, child);
    return child;
  }

  private forget(): void {
    this.strangers = 0;
    this.likeliest = undefined;
    for (const [name, child] of this.children ?? []) {
      if (child.isKept) child.forget();
      else this.children!.delete(name);
    }
  }
}

/**
 * A constructor is several times faster than a store for each name, and unlike a literal never has its objects made in
 * the old generation. They are plain objects all the same. The names enter the code as JSON strings.
 */
function compile(names: readonly string[]): Make | undefined {
  const stores = names.map((name, at) => `this[${JSON.stringify(name)}] = values[${at}];`);
  try {
    const Plain = new Function('values', `'use strict'; ${stores.join(' ')}`) as unknown as Make;
    Plain.prototype = Object.prototype;
    // This tells V8 that the properties may hold anything, so that it never has to migrate the objects.
    for (const value of [null, 0]) new Plain(names.map(() => value));
    return Plain;
  } catch {
    // Node runs with --disallow-code-generation-from-strings.
    return undefined;
  }
}
