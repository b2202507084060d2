import type { JavaClient } from './java-client.js';

/**
 * Topics in which aborted transactions lie as awkwardly as they can, each with the values that are committed.
 * Every aborted value begins with "aborted".
 */
export async function abortedInput(
  java: JavaClient,
): Promise<Record<string, { topic: string; from: number; committed: string[] }>> {
  const [a, b] = await Promise.all([java.transactional(), java.transactional()]);
  const values = (...texts: string[]) => texts.map((value) => ({ value }));

  // The transaction that began last is aborted first, so the broker lists it first.
  const interleaved = await java.topic();
  await Promise.all([a.begin(), b.begin()]);
  await a.send(interleaved, values('aborted a0'));
  await java.send(interleaved, values('plain'));
  await b.send(interleaved, values('aborted b0'));
  await a.send(interleaved, values('aborted a1'));
  await b.abort();
  await b.begin();
  await b.send(interleaved, values('b1'));
  await a.abort();
  await a.begin();
  await a.send(interleaved, values('a2'));
  await b.commit();
  await a.commit();

  const inside = await java.topic();
  await Promise.all([a.begin(), b.begin()]);
  await a.send(inside, values('aborted a0'));
  await b.send(inside, values('aborted b0'));
  await b.send(inside, values('aborted b1'));
  await a.send(inside, values('aborted a1'));
  await a.abort();
  await a.begin();
  await a.send(inside, values('a2'));
  await b.abort();
  await a.commit();

  // This key has the bytes of an abort marker's.
  const zeroKey = await java.topic();
  await a.begin();
  await a.send(zeroKey, [{ key: Buffer.alloc(4), value: 'aborted a0' }, ...values('aborted a1')]);
  await a.abort();
  await a.begin();
  await a.send(zeroKey, [{ key: Buffer.alloc(4), value: 'a2' }]);
  await a.commit();

  await Promise.all([java.readAtLeast(interleaved, 3), java.readAtLeast(inside, 1), java.readAtLeast(zeroKey, 1)]);
  return {
    interleaved: { topic: interleaved, from: 0, committed: ['plain', 'b1', 'a2'] },
    inside: { topic: inside, from: 2, committed: ['a2'] },
    zeroKey: { topic: zeroKey, from: 0, committed: ['a2'] },
  };
}
