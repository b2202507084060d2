import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { amount, bytes, dateTime, duration, percent, ranges, watermark } from '../../../src/http/dashboard/format.js';
import { layOut, NODE } from '../../../src/http/dashboard/overview/graph-layout.js';
import { DASHBOARD_PATHS, dashboardAssets } from '../../../src/http/dashboard-assets.js';

test('numbers keep their meaning at the bounds of their units', () => {
  expect([0, 0.01, 0.44, 9.96, 999.6, 12_449, 2.5e6].map(amount)).toEqual([
    '0',
    '<0.1',
    '0.4',
    '10',
    '1K',
    '12.4K',
    '2.5M',
  ]);
  expect([0, 0.001, 0.624, 1].map(percent)).toEqual(['0%', '<1%', '62%', '100%']);
  expect([0, -0.2, 999, 1000, 1536, -(2 ** 21), 2 ** 30].map(bytes)).toEqual([
    '0 B',
    '0 B',
    '999 B',
    '0.98 KiB',
    '1.5 KiB',
    '-2 MiB',
    '1 GiB',
  ]);
  expect([0.42, 999.4, 999.5, 59_949, 59_950, 200_000, 7_200_000, 187_200_000].map(duration)).toEqual([
    '0.4 ms',
    '999 ms',
    '1 s',
    '59.9 s',
    '1 min',
    '3 min 20 s',
    '2 h',
    '2 d 4 h',
  ]);
  expect(ranges([7, 0, 1, 2, 10, 9])).toBe('0–2, 7, 9–10');
});

test('a watermark near the clock is a distance, an old one a date, and one beyond all dates a number', () => {
  const now = new Date(2024, 2, 10, 12).getTime();
  expect(watermark(now - 2500, now)).toBe('2.5 s behind');
  expect(watermark(now + 60_000, now)).toBe('1 min ahead');
  expect(watermark(new Date(2015, 8, 12, 4, 5, 6).getTime(), now)).toBe('2015-09-12 04:05');
  expect(dateTime(9e15)).toBe('9000000000000000');
});

test('any job is laid out with its cards apart and inside the picture', () => {
  const ids = ['constructor', 'toString', ...Array.from({ length: 28 }, (_, at) => String(at))];
  const id = fc.constantFrom(...ids);
  const edge = fc.record({ from: id, to: id, kind: fc.constantFrom('stream' as const, 'send' as const) });
  const edgeLists = fc.uniqueArray(edge, { maxLength: 45, size: 'max', selector: (each) => JSON.stringify(each) });
  const property = fc.property(edgeLists, fc.constantFrom('LR' as const, 'TB' as const), (edges, direction) => {
    const layout = layOut(ids, edges, direction);
    const corners = [...layout.corners.values()];
    const outside = corners.filter(
      ({ x, y }) => !(x >= 0 && y >= 0 && x + NODE.width <= layout.width && y + NODE.height <= layout.height),
    );
    const overlapping = corners.filter((a) =>
      corners.some((b) => a !== b && Math.abs(a.x - b.x) < NODE.width && Math.abs(a.y - b.y) < NODE.height),
    );
    expect({ outside, overlapping }).toEqual({ outside: [], overlapping: [] });
    expect(layout.edges.filter(({ path }) => /^[MCLc\d\s.e-]+$/.test(path))).toHaveLength(edges.length);
  });
  fc.assert(property, { numRuns: 30 });
});

test('the page needs only its own files, and comes with the licence of each library in it', async () => {
  const assets = await dashboardAssets();
  const text = (path: string): string => assets.get(path)!.body.toString();
  const needed = [...text('/').matchAll(/(?:src|href)="(.*?)"/g)].map(([, url]) => `/${url}`);
  expect(DASHBOARD_PATHS).toEqual(expect.arrayContaining(needed));
  expect(needed).toContain('/dashboard.js');
  expect(text('/dashboard.css')).not.toMatch(/@import|url\(/);

  const { dependencies } = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'));
  for (const library of ['preact', 'uplot', '@dagrejs/dagre', '@dagrejs/graphlib']) {
    const license = readFileSync(new URL(`../../../node_modules/${library}/LICENSE`, import.meta.url), 'utf8');
    expect(text('/licenses.txt')).toContain(license.trim());
    expect(dependencies).not.toHaveProperty([library]);
  }
});
