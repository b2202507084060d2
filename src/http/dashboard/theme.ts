import { createContext } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { Remembered } from './stored-text.js';

/** Light or dark. */
export type Theme = 'light' | 'dark';

/** The theme in force, for what is drawn on a canvas and so cannot follow the style sheet. */
export const ThemeContext = createContext<Theme>('light');

const chosen = new Remembered('localStorage', 'keyloom-theme');
const prefersDark = matchMedia('(prefers-color-scheme: dark)');
const systemTheme = (): Theme => (prefersDark.matches ? 'dark' : 'light');

function applyTheme(): Theme {
  const choice = chosen.get();
  const theme = choice === 'light' || choice === 'dark' ? choice : systemTheme();
  document.documentElement.dataset.theme = theme;
  return theme;
}

/** The theme, and a way to change to the other. Changing back to the system's follows the system again. */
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
