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

/** The dashboard's files by URL path. They are loaded on the first call, and again after a failure. */
export function dashboardAssets(): Promise<ReadonlyMap<string, Asset>> {
  loading ??= load().catch((error: unknown) => {
    loading = undefined;
    throw error;
  });
  return loading;
}

async function load(): Promise<ReadonlyMap<string, Asset>> {
  // In the built package this module holds the files' text, which a worker needs only once someone opens the page.
  const { dashboardFiles } = await import('./dashboard-files.js');
  const texts = await dashboardFiles();
  return new Map(FILES.map(({ path, name, type }) => [path, { type, body: Buffer.from(texts[name]!) }]));
}
