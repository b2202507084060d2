/*
 * Turns the names of tuples in a script into positions, once, when the script is assembled. Redis runs plain array
 * accesses, and no local or upvalue is spent on a name. Lua spells a member in snake_case, and has three forms:
 *
 *   advance[Advance.stamp]                        ->  advance[6]
 *   local task, cursor = Advance.unpack(advance)  ->  local task, cursor = advance[1], advance[2]
 *   Stamp { shard = 0, epoch = e, version = v }   ->  { 0, e, v }
 *
 * `unpack` picks members by the names of the locals, in any order. A constructor gives all members in their order.
 * In Lua, every identifier in PascalCase is a tuple's name. Anything that does not fit these rules is an error.
 */

/** The members of each tuple, in order, as TypeScript spells them. */
export type TupleNames = Readonly<Record<string, { readonly names: readonly string[] } | undefined>>;

const COMMENT_OR_STRING = /--.*|'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*"/g;
const TUPLE = String.raw`\b([A-Z][a-z]\w*)`;
const UNPACK = new RegExp(String.raw`\blocal ([\w,\s]+?)\s*=\s*${TUPLE}\.unpack\((\w+)\)`, 'g');
const INDEX = new RegExp(String.raw`\[${TUPLE}\.(\w+)\]`, 'g');
const CONSTRUCTOR = new RegExp(String.raw`${TUPLE} \{`);

const snakeCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

/** Replaces the names of tuples by positions, and drops the comments. `script` names the script in errors. */
export function resolveNames(script: string, source: string, tuples: TupleNames): string {
  const fail = (problem: string): never => {
    throw new Error(`The Lua script '${script}' ${problem}.`);
  };
  const membersOf = (tuple: string): string[] =>
    tuples[tuple]?.names.map(snakeCase) ?? fail(`uses the unknown tuple ${tuple}`);
  const positionOf = (tuple: string, member: string): number =>
    membersOf(tuple).indexOf(member) + 1 || fail(`uses ${tuple}.${member}, which is not defined`);

  // Strings are set aside, so that their words, commas and brackets are not taken for code.
  const strings: string[] = [];
  let code = source
    .replace(COMMENT_OR_STRING, (found) => (found.startsWith('--') ? '' : `'${strings.push(found) - 1}'`))
    .replace(UNPACK, (_, locals: string, tuple: string, value: string) => {
      const reads = locals.split(',').map((local) => `${value}[${positionOf(tuple, local.trim())}]`);
      return `local ${locals} = ${reads.join(', ')}`;
    })
    .replace(INDEX, (_, tuple: string, member: string) => `[${positionOf(tuple, member)}]`);

  for (let found = CONSTRUCTOR.exec(code); found; found = CONSTRUCTOR.exec(code)) {
    const tuple = found[1]!;
    const { items, end } = itemsFrom(code, found.index + found[0].length);
    const given = items.map((item) => /^\s*(\w+) = /.exec(item)?.[1]).join(', ');
    const members = membersOf(tuple).join(', ');
    if (given !== members) fail(`builds ${tuple} from (${given}), but its members are (${members})`);
    const values = items.map((item) => item.replace(/\w+ = /, ''));
    code = `${code.slice(0, found.index)}{${values.join(',')}${code.slice(end)}`;
  }
  const stray = new RegExp(`${TUPLE}.*`).exec(code);
  if (stray) fail(`uses a tuple's name in an unknown form: ${stray[0]}`);
  return code.replace(/'(\d+)'/g, (_, at: string) => strings[Number(at)]!);
}

/** The items of the table constructor whose contents begin at `start`, and the offset of its closing brace. */
function itemsFrom(code: string, start: number): { items: string[]; end: number } {
  const items = [''];
  let end = start;
  for (let depth = 0; end < code.length && (depth > 0 || code[end] !== '}'); end++) {
    const char = code[end]!;
    if ('({['.includes(char)) depth++;
    else if (')}]'.includes(char)) depth--;
    if (char === ',' && depth === 0) items.push('');
    else items[items.length - 1] += char;
  }
  return { items: items.filter((item) => item.trim() !== ''), end };
}
