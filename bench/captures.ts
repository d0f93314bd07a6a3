// How reading a capture scales: 10 MB and 100 MB of a busy device's notifications, in Android's format.
import { readCapture } from 'blueproxy/recording';
import { buildBtsnoop, createKettleLog, createAclPackets } from '../packages/recording/test/harness/captures.ts';

const TARGET_SECONDS = 10;
/** The largest cost ratio, for ten times the bytes, that still counts as linear. */
const MAX_GROWTH_RATIO = 15;
const FILE_HEADER_BYTES = 16;

function createCaptureFile(megabytes: number): Buffer {
  const start = buildBtsnoop(createKettleLog().slice(0, -1));
  // Short values give the most events per megabyte, and long values arrive in fragments.
  const lines = [
    ...Array<string>(8).fill(`< 1b 0800 ${'5a'.repeat(20)}`),
    `< 1b 0800 ${'a5'.repeat(128)}`,
    '> 52 0600 01',
  ];
  const block = buildBtsnoop(createAclPackets(0x40, lines)).subarray(FILE_HEADER_BYTES);
  const blockCount = Math.floor((megabytes * 1e6 - start.length) / block.length);
  return Buffer.concat([start, Buffer.alloc(blockCount * block.length, block)]);
}

function measureHeapMegabytes(): number {
  gc!();
  return process.memoryUsage().heapUsed / 1e6;
}

function measureCapture(megabytes: number): { seconds: number; heap: number; events: number } {
  const file = createCaptureFile(megabytes);
  const heapBefore = measureHeapMegabytes();
  const start = performance.now();
  const recording = readCapture(file);
  const seconds = (performance.now() - start) / 1000;
  return { seconds, heap: measureHeapMegabytes() - heapBefore, events: recording.devices[0]!.events.length };
}

// Warms up the JIT compiler.
measureCapture(2);
const [small, large] = [10, 100].map((megabytes) => {
  const { seconds, heap, events } = measureCapture(megabytes);
  console.log(
    `a capture of ${megabytes} MB: ${events} events in ${seconds.toFixed(2)} s, kept in ${heap.toFixed(0)} MB`,
  );
  return { seconds, heap };
});
const [timeRatio, memoryRatio] = [large!.seconds / small!.seconds, large!.heap / small!.heap];
const formatResult = (isMet: boolean): string => (isMet ? 'met' : 'missed');
const growth = `${timeRatio.toFixed(1)} times the time and ${memoryRatio.toFixed(1)} times the memory`;
console.log(
  `ten times the bytes: ${growth} (at most ${MAX_GROWTH_RATIO}: ${formatResult(Math.max(timeRatio, memoryRatio) <= MAX_GROWTH_RATIO)})`,
);
console.log(`100 MB in under ${TARGET_SECONDS} s: ${formatResult(large!.seconds < TARGET_SECONDS)}`);
