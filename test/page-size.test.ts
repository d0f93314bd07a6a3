import { REPOSITORY_ROOT, installPackage } from '../test-support/installed-package.ts';
import { runNode } from './project.ts';

// The benchmark's target is lower, and is not met. These limits keep the page from growing unnoticed.
const MAX_SIZES_KB = { Vite: 38.5, esbuild: 45.5 };

test('a page that reads one characteristic bundles with no Node polyfill, and has not grown', () => {
  const { output } = runNode(REPOSITORY_ROOT, 'bench/page-size.ts', installPackage().directory);
  for (const [bundler, maxSize] of Object.entries(MAX_SIZES_KB))
    expect(Number(new RegExp(`by ${bundler}: ([\\d.]+) kB`).exec(output)?.[1])).toBeLessThanOrEqual(maxSize);
}, 120_000);
