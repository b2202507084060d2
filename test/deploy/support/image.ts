import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, cpSync, mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { DockerfileParser, type Env, type Instruction } from 'dockerfile-ast';
import picomatch from 'picomatch';
import { scratch } from '../../support/scratch.js';
import { tether } from '../../support/tether.js';
import { deployFile, tool } from './tools.js';

/** A process that was started as the image would start it. */
export interface Container {
  readonly output: { stdout: string; stderr: string };
  readonly pid: number;
  /** Resolves with the exit code. */
  readonly ended: Promise<number | null>;
  stop(signal?: NodeJS.Signals): Promise<number | null>;
}

/** How npm reaches its registry from this machine. */
const NETWORK_VARIABLES = /^(NODE_EXTRA_CA_CERTS|https?_proxy|no_proxy)$/i;

/**
 * Follows deploy/Dockerfile without a container engine: a folder stands for the root, and the Node of `FROM` for the
 * base image. Root takes the user of `USER`; anyone else stays who they are.
 */
export class Image {
  entrypoint: string[] = [];
  command: string[] = [];
  healthcheck: string[] = [];
  exposed = '';
  user = '0:0';
  readonly variables: Record<string, string> = {};
  private readonly root = scratch();
  private workdir = this.root;
  private readonly started: Container[] = [];

  async build(context: string): Promise<void> {
    for (const instruction of DockerfileParser.parse(deployFile('Dockerfile')).getInstructions()) {
      await this.follow(instruction, context);
    }
    // As with `read_only` and `readOnlyRootFilesystem`.
    execFileSync('chmod', ['-R', 'a-w', this.workdir]);
  }

  start([program, ...args]: string[], variables: Record<string, string> = {}): Container {
    const [uid, gid] = process.getuid!() === 0 ? this.user.split(':').map(Number) : [];
    const env = { ...this.variables, ...variables };
    const child = tether(
      spawn(program!, args, { cwd: this.workdir, env, uid, gid, stdio: ['ignore', 'pipe', 'pipe'] }),
    );
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'] as const) {
      child[name].on('data', (text) => {
        output[name] += text;
      });
    }
    const ended = once(child, 'close').then(([code]) => code);
    const stop = (signal: NodeJS.Signals = 'SIGTERM'): Promise<number | null> => {
      child.kill(signal);
      return ended;
    };
    this.started.push({ output, pid: child.pid!, ended, stop });
    return this.started.at(-1)!;
  }

  /** Resolves with the standard output, and rejects if the command fails. */
  async run(command: string[], variables: Record<string, string> = {}): Promise<string> {
    const { ended, output } = this.start(command, variables);
    if ((await ended) !== 0) throw new Error(`${command.join(' ')} failed:\n${output.stdout}${output.stderr}`);
    return output.stdout;
  }

  /** Kills what still runs, and returns all that was logged. */
  async killAll(): Promise<string> {
    const started = this.started.splice(0);
    await Promise.all(started.map(({ stop }) => stop('SIGKILL')));
    return started.map(({ output }) => output.stderr).join('');
  }

  /** Lets a user who is not root remove the folder. */
  unlock(): void {
    execFileSync('chmod', ['-R', 'u+w', this.root]);
  }

  private async follow(instruction: Instruction, context: string): Promise<void> {
    const text = (instruction.getArgumentsContent() ?? '').replaceAll('\\\n', '');
    switch (instruction.getKeyword()) {
      case 'FROM':
        return this.layBase(/^node:([\d.]+)-/.exec(text)![1]!);
      case 'USER':
        this.user = text;
        return this.handOver(join(this.root, 'home'));
      case 'WORKDIR':
        this.workdir = join(this.root, text);
        return;
      case 'ENV':
        for (const property of (instruction as Env).getProperties()) {
          this.variables[property.getName()] = property
            .getValue()!
            .replace(/^\//, `${this.root}/`)
            .replace(/\$(\w+)/g, (_, name) => this.variables[name] ?? '');
        }
        return;
      case 'COPY':
        return this.copy(text.split(/\s+/), context, instruction.getTextContent());
      case 'RUN': {
        const registry = execFileSync('npm', ['config', 'get', 'registry'], { encoding: 'utf8' }).trim();
        const network = Object.entries(process.env).filter(([name]) => NETWORK_VARIABLES.test(name));
        await this.run(['/bin/sh', '-c', text], { ...Object.fromEntries(network), npm_config_registry: registry });
        return;
      }
      case 'EXPOSE':
        this.exposed = text;
        return;
      case 'HEALTHCHECK':
        this.healthcheck = JSON.parse(text.slice(text.indexOf('[')));
        return;
      case 'ENTRYPOINT':
        this.entrypoint = JSON.parse(text);
        return;
      case 'CMD':
        this.command = JSON.parse(text);
        return;
      default:
        throw new Error(`This test cannot follow ${instruction.getKeyword()}.`);
    }
  }

  private layBase(version: string): void {
    const [bin, HOME, TMPDIR] = ['bin', 'home/node', 'tmp'].map((path) => join(this.root, path));
    for (const folder of [bin, HOME, TMPDIR]) mkdirSync(folder!, { recursive: true });
    chmodSync(this.root, 0o755);
    chmodSync(TMPDIR!, 0o1777);
    // A copy, since the image's user may not be let into this checkout. Node finds its libraries beside `bin`.
    const node = tool(`node-${Number.parseInt(version, 10)}`);
    for (const path of ['bin/node', 'lib']) {
      cpSync(join(node, path), join(this.root, path), { recursive: true, verbatimSymlinks: true });
    }
    const PATH = `${bin}:${process.env.PATH}`;
    Object.assign(this.variables, { HOME, TMPDIR, PATH, AWS_EC2_METADATA_DISABLED: 'true' });
  }

  private copy(words: string[], context: string, line: string): void {
    if (!line.includes(`--chown=${this.user} `)) throw new Error(`The files of "${line}" would belong to root.`);
    const target = join(this.workdir, words.pop()!);
    const isWanted = picomatch(
      words.map((word) => (word === '.' ? '*' : word)),
      { dot: true },
    );
    const isIgnored = picomatch(deployFile('Dockerfile.dockerignore').trim().split('\n'), { dot: true });
    for (const name of readdirSync(context).filter((entry) => isWanted(entry) && !isIgnored(entry))) {
      cpSync(join(context, name), join(target, name), { recursive: true });
    }
    this.handOver(target);
  }

  private handOver(folder: string): void {
    if (process.getuid!() === 0) execFileSync('chown', ['-R', this.user, folder]);
  }
}
