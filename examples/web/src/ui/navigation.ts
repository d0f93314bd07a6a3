import { useEffect, useSyncExternalStore } from 'react';

export const SCREENS = { lock: 'Lock', board: 'Board', light: 'Light' } as const;
export type Screen = keyof typeof SCREENS;

function watchHash(onChange: () => void): () => void {
  addEventListener('hashchange', onChange);
  return () => removeEventListener('hashchange', onChange);
}

function getCurrentScreen(): Screen {
  const name = location.hash.slice(1);
  return Object.hasOwn(SCREENS, name) ? (name as Screen) : 'lock';
}

/** Shows `screen` and scrolls to its top, even if it is already visible. */
export function showScreen(screen: Screen): void {
  location.hash = screen;
  scrollTo(0, 0);
}

export function useScreen(): Screen {
  const screen = useSyncExternalStore(watchHash, getCurrentScreen);
  useEffect(() => {
    document.title = `${SCREENS[screen]} · blueproxy companion`;
    scrollTo(0, 0);
  }, [screen]);
  return screen;
}
