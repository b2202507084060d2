import { useEffect, useState } from 'preact/hooks';

const VIEWS = ['overview', 'workers', 'keys', 'checkpoints', 'dead-letters'] as const;

/** One of the dashboard's tabs. */
export type View = (typeof VIEWS)[number];

/** What the page shows. It is kept in the URL's fragment, so a link can be shared and no key reaches a server's log. */
export interface Route {
  view: View;
  params: URLSearchParams;
}

/** The URL of a view. */
export function linkTo(view: View, params?: Record<string, string>): string {
  return params ? `#${view}?${new URLSearchParams(params)}` : `#${view}`;
}

/** The current route, which follows links and the browser's history. */
export function useRoute(): Route {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const follow = (): void => setHash(location.hash);
    follow();
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);
  const [, name, query] = hash.match(/^#([^?]*)\??(.*)$/s) ?? [];
  return { view: VIEWS.find((view) => view === name) ?? 'overview', params: new URLSearchParams(query) };
}
