import { execFile } from 'node:child_process';

/** Runs kcat, a client built on librdkafka, and gives the lines it prints. */
export function kcat(brokers: string, args: string[], input = ''): Promise<string[]> {
  return new Promise((resolve, reject) => {
    const child = execFile('kcat', ['-b', brokers, '-q', ...args], { maxBuffer: 1 << 28 }, (error, stdout) =>
      error ? reject(error) : resolve(stdout.split('\n').slice(0, -1)),
    );
    child.stdin!.on('error', () => {}).end(input);
  });
}

/** The committed values of a topic. */
export function kcatValues(brokers: string, topic: string): Promise<string[]> {
  const settings = ['isolation.level=read_committed', 'check.crcs=true', 'fetch.wait.max.ms=10'];
  return kcat(brokers, ['-C', '-e', '-t', topic, ...settings.flatMap((setting) => ['-X', setting])]);
}
