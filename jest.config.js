// The tests of `npm test`: all that need no system program and no download.
import { availableParallelism } from 'node:os';

/** Dependencies that are published as ESM only, which Jest cannot `require` without transforming them. */
const ESM_ONLY_PACKAGES = [
  '@exodus/bytes',
  '@noble',
  'fast-check',
  'pure-rand',
  'p-timeout',
  'quick-lru',
  'puppeteer-core',
  '@puppeteer',
];

export default {
  testMatch: ['**/*.test.ts', '**/*.test.tsx'],
  testPathIgnorePatterns: ['/node_modules/', '\\.integration\\.test\\.ts$'],
  modulePathIgnorePatterns: ['<rootDir>/dist', '<rootDir>/build'],
  // The variant that the build inlines. The one for Node needs TextDecoder, which jsdom lacks.
  moduleNameMapper: { '^@exodus/bytes/utf8.js$': '<rootDir>/node_modules/@exodus/bytes/utf8.js' },
  transform: {
    '\\.(tsx?|js)$': [
      '@swc/jest',
      {
        jsc: {
          target: 'es2022',
          parser: { syntax: 'typescript', decorators: true },
          transform: { legacyDecorator: true, react: { runtime: 'automatic' } },
        },
      },
    ],
  },
  transformIgnorePatterns: [`/node_modules/(?!(${ESM_ONLY_PACKAGES.join('|')})/)`],
  globalSetup: '<rootDir>/test-support/global-setup.js',
  // The slow suites mostly wait for timers and other processes, so four workers are faster than two even on two cores.
  maxWorkers: Math.max(4, availableParallelism() - 1),
  testTimeout: 30_000,
};
