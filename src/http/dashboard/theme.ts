import { createContext } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { StoredText } from './stored-text.js';

/** Light or dark. */
export type Theme = 'light' | 'dark';

/** The current theme, for charts, which draw on a canvas and so cannot follow the style sheet. */
export const ThemeContext = createContext<Theme>('light');

const chosen = new StoredText('localStorage', 'keyloom-theme');
const prefersDark = matchMedia('(prefers-color-scheme: dark)');
const systemTheme = (): Theme => (prefersDark.matches ? 'dark' : 'light');

function applyTheme(): Theme {
  const choice = chosen.get();
  const theme = choice === 'light' || choice === 'dark' ? choice : systemTheme();
  document.documentElement.dataset.theme = theme;
  return theme;
}

/** The current theme, and a function that toggles it. Toggling back to the system's theme clears the stored choice. */
export function useTheme(): [Theme, () => void] {
  const [theme, setTheme] = useState(applyTheme);
  useEffect(() => {
    const follow = (): void => setTheme(applyTheme());
    prefersDark.addEventListener('change', follow);
    return () => prefersDark.removeEventListener('change', follow);
  }, []);
  const toggle = (): void => {
    const other = theme === 'dark' ? 'light' : 'dark';
    chosen.set(other === systemTheme() ? null : other);
    setTheme(applyTheme());
  };
  return [theme, toggle];
}
