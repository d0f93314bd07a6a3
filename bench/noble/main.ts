// Compares blueproxy with raw noble, interleaved in one run on the virtual controller. No hardware is involved, and the device
// runs in this process too, so only the ratios and counts carry over to other machines.
import { EventEmitter } from 'node:events';
import { FORKS } from '../../packages/transport-noble/test/harness/index.ts';
import { measureFirstConnection, measureSecondConnection } from './requests.ts';
import { measureNotifications, measureReads } from './speed.ts';
import { measureUploads } from './upload.ts';

// Raw noble adds a listener for each overlapping read.
EventEmitter.defaultMaxListeners = 0;

for (const fork of FORKS) {
  const rows = [
    await measureReads(fork),
    await measureNotifications(fork),
    ...(await measureFirstConnection(fork)),
    ...(await measureSecondConnection(fork)),
    ...(await measureUploads(fork)),
  ];
  const lines = [
    [`@${fork}/noble`, 'raw', 'blueproxy', 'target', ''],
    ...rows.map(({ work, raw, blueproxy, target, isMet: met }) => [
      work,
      raw,
      blueproxy,
      target,
      met ? 'met' : 'missed',
    ]),
  ];
  const widths = [50, 8, 22, 15, 0];
  console.log(
    `${lines.map((cells) => cells.map((cell, column) => cell.padEnd(widths[column]!)).join('')).join('\n')}\n`,
  );
}
// Raw @abandonware/noble polls its adapter indefinitely, which would keep the process alive.
process.exit();
