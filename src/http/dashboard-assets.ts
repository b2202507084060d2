import { readFile } from 'node:fs/promises';

/** One file of the dashboard, ready to be served. */
export interface Asset {
  type: string;
  body: Buffer;
}

const FILES = [
  { path: '/', name: 'index.html', type: 'text/html; charset=utf-8' },
  { path: '/dashboard.js', name: 'dashboard.js', type: 'text/javascript; charset=utf-8' },
  { path: '/dashboard.css', name: 'dashboard.css', type: 'text/css; charset=utf-8' },
  { path: '/icon.svg', name: 'icon.svg', type: 'image/svg+xml' },
  { path: '/licenses.txt', name: 'licenses.txt', type: 'text/plain; charset=utf-8' },
];

/** The URL paths of the dashboard's files. They hold nothing about a job, so they need no token. */
export const DASHBOARD_PATHS: readonly string[] = FILES.map(({ path }) => path);

let loading: Promise<ReadonlyMap<string, Asset>> | undefined;

/** The dashboard's files by URL path: those that the build made, or, when running from source, bundled now. */
export function dashboardAssets(): Promise<ReadonlyMap<string, Asset>> {
  loading ??= load().catch((error: unknown) => {
    loading = undefined;
    throw error;
  });
  return loading;
}

async function load(): Promise<ReadonlyMap<string, Asset>> {
  const bundled = new URL(import.meta.url).pathname.endsWith('.ts') ? await bundle() : undefined;
  const assets = new Map<string, Asset>();
  for (const { path, name, type } of FILES) {
    const body = bundled?.get(name) ?? (await readFile(new URL(`./dashboard/${name}`, import.meta.url)));
    assets.set(path, { type, body });
  }
  return assets;
}

async function bundle(): Promise<Map<string, Buffer>> {
  const script = new URL('../../scripts/bundle-dashboard.js', import.meta.url);
  return (await import(script.href)).bundleDashboard();
}
