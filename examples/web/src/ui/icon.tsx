import type { ReactNode } from 'react';

const BODY = 'M7 11h10a2 2 0 0 1 2 2v6a2 2 0 0 1-2 2H7a2 2 0 0 1-2-2v-6a2 2 0 0 1 2-2ZM12 15v2';
const PATHS = {
  lock: `${BODY}M8 11V7a4 4 0 0 1 8 0v4`,
  unlocked: `${BODY}M8 11V7a4 4 0 0 1 7.7-1.5`,
  board: 'M6 6h12v12H6ZM10 10h4v4h-4ZM9 3v3M15 3v3M9 18v3M15 18v3M3 9h3M3 15h3M18 9h3M18 15h3',
  light: 'M9 17c0-3-3-4-3-8a6 6 0 0 1 12 0c0 4-3 5-3 8ZM10 21h4',
  tick: 'm5 12.5 4.5 4.5L19 7.5',
  next: 'm9 6 6 6-6 6',
};

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): ReactNode {
  return (
    <svg className="icon" viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
