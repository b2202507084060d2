// Only compiled, never run.
import { type EitherSide, type KeyedStream, map, type Stream, tumbling, typed, value } from 'keyloom';
import { expectTypeOf } from 'vitest';

declare const words: Stream<string>;
declare const numbers: Stream<number>;
declare const keyedWords: KeyedStream<string>;
declare const keyedNumbers: KeyedStream<number>;
declare function recordOf<T>(stream: Stream<T>): T;

expectTypeOf(recordOf(words.union(numbers, words.map(Boolean)))).toEqualTypeOf<string | number | boolean>();
expectTypeOf(recordOf(words.mapAsync('a', async (word) => word.length))).toEqualTypeOf<number>();
expectTypeOf(recordOf(keyedNumbers.reduce('a', (sum, n) => sum + n))).toEqualTypeOf<number>();
expectTypeOf(recordOf(keyedWords.deduplicate('a'))).toEqualTypeOf<string>();

const joined = keyedWords.intervalJoin('a', keyedNumbers, { lower: 0, upper: 1 }, (word, n) => word.length === n);
expectTypeOf(recordOf(joined)).toEqualTypeOf<boolean>();
expectTypeOf(recordOf(joined.late())).toEqualTypeOf<EitherSide<string, number>>();
expectTypeOf(recordOf(keyedWords.windowJoin('a', keyedNumbers, tumbling(1), (word, n) => word.repeat(n)))).toBeString();

// @ts-expect-error The other stream has no key.
keyedWords.connect(numbers);

const lengths = words.broadcast({
  state: { byWord: map<string, number>(), last: value('') },
  onRecord(ctx, word) {
    ctx.state.byWord.set(word, word.length);
    // @ts-expect-error Every key group would emit it.
    ctx.emit(word);
    // @ts-expect-error Broadcast state has no timers.
    ctx.timers;
  },
});

const connected = keyedWords.connect(keyedNumbers).process('a', {
  broadcast: lengths,
  state: { total: value(0) },
  emits: typed<Date>(),
  onLeft(ctx, word) {
    expectTypeOf(ctx.broadcast.byWord.get(word)).toEqualTypeOf<number | undefined>();
    // @ts-expect-error It is read-only.
    ctx.broadcast.byWord.set(word, 1);
    // @ts-expect-error It is read-only.
    ctx.broadcast.last.clear();
  },
  onRight(ctx, n) {
    ctx.state.total.set(n);
    // @ts-expect-error The step emits Dates.
    ctx.emit(n);
  },
  onTimer: (ctx) => expectTypeOf(ctx.broadcast.last.get()).toBeString(),
});
expectTypeOf(recordOf(connected)).toEqualTypeOf<Date>();

// @ts-expect-error This step has no broadcast state.
keyedWords.process('a', { onRecord: (ctx) => ctx.broadcast });
