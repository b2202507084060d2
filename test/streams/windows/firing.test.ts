import { count, evictors, globalWindow, session, sliding, sum, type Trigger, triggers, tumbling } from 'keyloom';
import { describe, expect, test } from 'vitest';
import { MODES, type Reading, Rig, valueOfReading, values } from './rig.js';

describe.each(MODES)('%s', (mode) => {
  describe('allowed lateness', () => {
    test('fires a window again until the watermark reaches its last instant plus the lateness', async () => {
      const rig = new Rig((keyed) => keyed.window(tumbling(10)).allowedLateness(5).aggregate('w', count()), mode);
      await rig.add(1);
      expect(await rig.watermark(13)).toEqual(['[0, 10) on-time 1']);
      expect(await rig.add(2)).toEqual(['[0, 10) late 2']);
      expect(await rig.watermark(14)).toEqual([]);
      expect(rig.run.storedFields).toBe(0);
      expect([await rig.add(3), rig.lateTimes]).toEqual([[], [3]]);
    });

    test('updates only those sliding windows that still exist', async () => {
      const rig = new Rig((keyed) => keyed.window(sliding(8, 2)).allowedLateness(4).aggregate('w', count()), mode);
      await rig.watermark(7);
      expect(await rig.add(3)).toEqual(['[0, 8) late 1', '[-2, 6) late 1']);
      expect(await rig.end()).toEqual(['[2, 10) on-time 1']);
    });

    test('lets a late record reopen a session that has fired', async () => {
      const rig = new Rig((keyed) => keyed.window(session(5)).allowedLateness(20).aggregate('w', count()), mode);
      await rig.addEach(0, 12);
      expect(await rig.watermark(10)).toEqual(['[0, 5) on-time 1']);
      expect(await rig.add(2)).toEqual(['[0, 7) late 2']);
      expect(await rig.add(7)).toEqual([]);
      expect(await rig.end()).toEqual(['[0, 17) on-time 4']);
    });

    test('coalesces a flood of updates, and emits the last when the window goes', async () => {
      const rig = new Rig(
        (keyed) => keyed.window(tumbling(10)).allowedLateness(50, { coalesce: 100 }).aggregate('w', count()),
        mode,
      );
      await rig.add(1);
      expect(await rig.watermark(9)).toEqual(['[0, 10) on-time 1']);
      expect([await rig.addEach(2, 3), await rig.wait(99), await rig.addEach(4)]).toEqual([[], [], []]);
      expect(await rig.wait(1)).toEqual(['[0, 10) late 4']);
      expect([await rig.wait(500), await rig.addEach(5, 6)]).toEqual([[], []]);
      expect(await rig.watermark(59)).toEqual(['[0, 10) late 6']);
      expect(rig.run.storedFields).toBe(0);
    });

    test('gives no coalesced update for a session that is open again', async () => {
      const rig = new Rig(
        (keyed) => keyed.window(session(5)).allowedLateness(50, { coalesce: 100 }).aggregate('w', count()),
        mode,
      );
      await rig.watermark(8);
      await rig.addEach(1, 6);
      expect(await rig.wait(200)).toEqual([]);
      expect(await rig.end()).toEqual(['[1, 11) on-time 2']);
    });
  });

  describe('triggers', () => {
    const counted = (trigger: Trigger<Reading, unknown>, windows = tumbling(100)) =>
      new Rig((keyed) => keyed.window(windows).trigger(trigger).aggregate('w', count()), mode);

    test('count fires every so many records, and not at the end', async () => {
      const rig = counted(triggers.count(2));
      expect(await rig.addEach(1, 2, 3, 4, 5)).toEqual(['[0, 100) early 2', '[0, 100) early 4']);
      expect(await rig.end()).toEqual([]);
    });

    test('count adds up the counts of sessions that merge', async () => {
      const rig = counted(triggers.count(3), session(5));
      expect(await rig.addEach(0, 10, 5)).toEqual(['[0, 15) early 3']);
      expect(await rig.end()).toEqual([]);
    });

    test('early fires at each interval of event time, and at the end', async () => {
      const rig = counted(triggers.early({ every: 30 }));
      await rig.add(35);
      expect([await rig.watermark(59), await rig.watermark(60)]).toEqual([[], ['[0, 100) early 1']]);
      await rig.add(70);
      expect(await rig.end()).toEqual(['[0, 100) early 2', '[0, 100) on-time 2']);
    });

    test('an early firing that is already due waits for the watermark to move', async () => {
      const rig = counted(triggers.early({ every: 30 }));
      await rig.watermark(65);
      expect(await rig.add(5)).toEqual([]);
      expect(await rig.watermark(66)).toEqual(['[0, 100) early 1', '[0, 100) early 1']);
    });

    test('early by the clock reports an event-time window when it has changed', async () => {
      const rig = counted(triggers.early({ every: '1s', time: 'processing-time' }));
      await rig.add(1);
      expect([await rig.wait(999), await rig.wait(5000)]).toEqual([[], ['[0, 100) early 1']]);
      await rig.add(2);
      expect(await rig.watermark(99)).toEqual(['[0, 100) on-time 2']);
      expect(rig.run.storedFields).toBe(0);
    });

    test('early in a processing-time window', async () => {
      const rig = counted(triggers.early({ every: 40 }), tumbling(100, { time: 'processing-time' }));
      await rig.add(0);
      expect(await rig.wait(100)).toEqual(['[0, 100) early 1', '[0, 100) early 1', '[0, 100) on-time 1']);
    });

    test('early in a global window ends with the input', async () => {
      const rig = counted(triggers.early({ every: 10 }), globalWindow());
      await rig.add(1);
      expect(await rig.watermark(1000)).toEqual(['early 1']);
      await rig.add(1001);
      expect(await rig.end()).toEqual(['early 2', 'on-time 2']);
    });

    test('purging gives each record to one result, and an empty window does not fire', async () => {
      const rig = counted(triggers.purging(triggers.early({ records: 2 })));
      expect(await rig.addEach(1, 2, 3, 101, 102)).toEqual(['[0, 100) early 2', '[100, 200) early 2']);
      expect(await rig.end()).toEqual(['[0, 100) on-time 1']);
    });

    test('a custom trigger has state and timers for each window', async () => {
      const afterQuiet: Trigger<Reading, { due: number }> = {
        onRecord(ctx, { value }) {
          if (ctx.state) ctx.cancelTimer(ctx.state.due, 'processing-time');
          ctx.state = { due: ctx.now + 50 };
          ctx.setTimer(ctx.state.due, 'processing-time');
          return value === 0 ? 'purge' : undefined;
        },
        onTimer: () => 'fire',
      };
      const rig = counted(afterQuiet);
      await rig.addEach(1, 0, 101);
      await rig.wait(30);
      await rig.addEach(2);
      expect([await rig.wait(20), await rig.wait(30)]).toEqual([['[100, 200) early 1'], ['[0, 100) early 1']]);
      await rig.addEach(3);
      expect(await rig.end()).toEqual(['[0, 100) on-time 2', '[100, 200) on-time 1']);
    });

    test('a trigger that always sets one more timer does not keep the input from ending', async () => {
      const endless: Trigger = {
        onRecord: (ctx) => void ctx.setTimer(10),
        onTimer(ctx, { time }) {
          ctx.setTimer(time + 10);
          return 'fire';
        },
      };
      const rig = counted(endless, globalWindow());
      await rig.add(1);
      expect(await rig.end()).toEqual(['early 1', 'on-time 1']);
    });
  });

  describe('evictors', () => {
    const everyRecord = (evictor: ReturnType<typeof evictors.count<Reading>>) =>
      new Rig(
        (keyed) => keyed.window(globalWindow()).trigger(triggers.count(1)).evictor(evictor).process('w', values),
        mode,
      );
    const seen = async (rig: Rig, ...times: number[]): Promise<string> => {
      const results = await rig.addEach(...times);
      await rig.end();
      return results.join(' ').replaceAll('early ', '');
    };

    test('count keeps the last records, before or after the function', async () => {
      expect(await seen(everyRecord(evictors.count(2)), 1, 2, 3, 4)).toBe('[1] [1,2] [2,3] [3,4]');
      expect(await seen(everyRecord(evictors.count(2, { after: true })), 1, 2, 3, 4)).toBe('[1] [1,2] [1,2,3] [2,3,4]');
    });

    test('time removes what is the span or more behind the newest', async () => {
      expect(await seen(everyRecord(evictors.time(5)), 10, 6, 5, 11)).toBe('[10] [10,6] [10,6] [10,11]');
    });

    test('delta removes what is the threshold or more from the last', async () => {
      const near = evictors.delta<Reading>(3, (record, last) => Math.abs(record.value - last.value));
      expect(await seen(everyRecord(near), 1, 3, 4, 1)).toBe('[1] [1,3] [3,4] [3,1]');
    });

    test('a custom evictor may empty the window: aggregate still fires, reduce has nothing to give', async () => {
      const onlyOdd = { before: (entries: { record: Reading; time: number }[]) => entries.filter((e) => e.time % 2) };
      const aggregated = new Rig(
        (keyed) => keyed.window(session(5)).evictor(onlyOdd).aggregate('w', sum(valueOfReading)),
        mode,
      );
      await aggregated.addEach(1, 2, 3, 20);
      expect(await aggregated.end()).toEqual(['[1, 8) on-time 4', '[20, 25) on-time 0']);
      const reduced = new Rig(
        (keyed) =>
          keyed
            .window(session(5))
            .evictor(onlyOdd)
            .reduce('w', (first) => first),
        mode,
      );
      await reduced.addEach(2, 3, 20);
      expect(await reduced.end()).toEqual(['[2, 8) on-time {"key":"k","time":3,"value":3}']);
    });
  });
});
