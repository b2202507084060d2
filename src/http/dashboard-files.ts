/**
 * The text of the dashboard's files, by name. Run from source, this bundles the page on the spot. The build replaces
 * this module with one that holds the text.
 */
export async function dashboardFiles(): Promise<Record<string, string>> {
  const script = new URL('../../scripts/bundle-dashboard.js', import.meta.url);
  return (await import(script.href)).bundleDashboard();
}
