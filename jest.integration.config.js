// The tests of `npm run test:integration`: those that need a system program or a download.
import { availableParallelism } from 'node:os';
import config from './jest.config.js';

export default {
  ...config,
  // An emulator or a browser needs a core for itself.
  maxWorkers: Math.max(2, availableParallelism() - 1),
  testMatch: ['**/*.integration.test.ts'],
  testPathIgnorePatterns: ['/node_modules/'],
};
