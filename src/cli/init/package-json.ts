import { basename, resolve } from 'node:path';
import { messageOf } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';

type Entries = Record<string, string>;
type Section = 'scripts' | 'dependencies' | 'devDependencies';

/** The placeholder test script that `npm init` writes. */
const NO_TEST = 'echo "Error: no test specified" && exit 1';

/** A project's package.json, to which entries can be added but in which none is changed. */
export class PackageJson {
  private constructor(
    private readonly fields: Partial<Record<Section, Entries>> & Record<string, unknown>,
    private readonly indent: string,
  ) {}

  static forNewProject(folder: string): PackageJson {
    const words = basename(resolve(folder))
      .toLowerCase()
      .match(/[a-z0-9]+/g);
    const name = words?.join('-').slice(0, 214) ?? 'keyloom';
    // A package cannot depend on one of its own name.
    return new PackageJson({ name: name === 'keyloom' ? 'keyloom-job' : name, private: true, type: 'module' }, '  ');
  }

  static parse(text: string, path: string): PackageJson {
    try {
      const fields = JSON.parse(text.replace(/^\uFEFF/, ''));
      if (fields?.constructor !== Object) throw new Error('it holds no object');
      if (fields.name === 'keyloom') throw new Error("it is Keyloom's own, so name another folder");
      return new PackageJson(fields, /^[ \t]+/m.exec(text)?.[0] ?? '  ');
    } catch (error) {
      throw new SetupError(`${path} cannot be added to: ${messageOf(error)}.`);
    }
  }

  dependsOn(name: string): boolean {
    return (this.fields.dependencies?.[name] ?? this.fields.devDependencies?.[name]) !== undefined;
  }

  addPackage(section: Exclude<Section, 'scripts'>, name: string, version: string): void {
    if (!this.dependsOn(name)) this.fields[section] = { ...this.fields[section], [name]: version };
  }

  /**
   * Adds a script unless the project has its own of that name. Returns whether the script runs `command` afterwards.
   */
  addScript(name: string, command: string): boolean {
    const present = this.fields.scripts?.[name] ?? NO_TEST;
    if (present === NO_TEST) this.fields.scripts = { ...this.fields.scripts, [name]: command };
    return present === NO_TEST || present === command;
  }

  get text(): string {
    return `${JSON.stringify(this.fields, null, this.indent)}\n`;
  }
}
