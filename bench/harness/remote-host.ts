// The process behind `launch`: it calls the functions of one module as its parent asks.
import { writeFile } from 'node:fs/promises';
import { Session } from 'node:inspector/promises';
import { inspect } from 'node:util';

/** The CPU time of all this process's threads so far, and its peak resident size. */
export function usage(): { cpuSeconds: number; peakBytes: number } {
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
  return { cpuSeconds: (userCPUTime + systemCPUTime) / 1e6, peakBytes: maxRSS * 1024 };
}

const inspector = new Session();

export async function startProfile(): Promise<void> {
  inspector.connect();
  await inspector.post('Profiler.enable');
  await inspector.post('Profiler.start');
}

/** Writes the profile, and gives the functions that took the most time themselves. */
export async function stopProfile(path: string): Promise<string[]> {
  const { profile } = await inspector.post('Profiler.stop');
  await writeFile(path, JSON.stringify(profile));
  const hits = new Map<string, number>();
  for (const { callFrame, hitCount = 0 } of profile.nodes) {
    const place = callFrame.url && `${callFrame.url.split('/').slice(-2).join('/')}:${callFrame.lineNumber + 1}`;
    const name = `${callFrame.functionName || '(anonymous)'} ${place}`;
    hits.set(name, (hits.get(name) ?? 0) + hitCount);
  }
  const all = [...hits.values()].reduce((sum, count) => sum + count, 0);
  return [...hits]
    .sort((a, b) => b[1] - a[1])
    .slice(0, 25)
    .map(([name, count]) => `${((100 * count) / all).toFixed(1).padStart(6)}% ${name}`);
}

const functions = { usage, startProfile, stopProfile, ...(await import(process.argv[2]!)) };
process.on('message', async ({ id, name, args }: { id: number; name: string; args: unknown[] }) => {
  try {
    process.send!({ id, result: await functions[name](...args) });
  } catch (error) {
    process.send!({ id, error: inspect(error) });
  }
});
process.send!({ id: 0 });
