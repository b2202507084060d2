/** The sum of a worker's samples of one metric, or of those whose labels contain `label`. */
export async function metric(worker: { port: number | undefined }, name: string, label = ''): Promise<number> {
  const response = await fetch(`http://127.0.0.1:${worker.port}/metrics`, { signal: AbortSignal.timeout(20_000) });
  return (await response.text())
    .split('\n')
    .filter((line) => line.startsWith(`${name}{`) && line.includes(label))
    .reduce((sum, line) => sum + Number(line.slice(line.lastIndexOf(' ') + 1)), 0);
}
