import type { AdapterState, Transport } from 'blueproxy';
import { BluezTransport } from 'blueproxy/bluez';
import { EspHomeTransport } from 'blueproxy/esphome';
import { NobleTransport } from 'blueproxy/noble';
import { createTransport } from 'blueproxy/node';
import { PoolTransport } from 'blueproxy/pool';
import { InvalidArgumentError } from 'commander';
import { createInputError } from '../cli-error.ts';
import { getHint } from '../error-hints.ts';
import { selectProxies } from './proxies.ts';
import type { TransportContext, TransportName, TransportOptions } from './types.ts';

/** A working transport reports its state in much less time than this. */
const STARTUP_TIMEOUT_MS = 4000;

export function parseTransportName(text: string): TransportName {
  const name = text.trim().toLowerCase();
  if (name === 'noble' || name === 'bluez') return name;
  throw new InvalidArgumentError('Expected noble or bluez.');
}

/** Creates the transport for this machine's adapter. Without `--transport`, the library selects it. */
export function createLocalTransport({ transport, allowUnconfirmedWrites }: TransportOptions): Transport {
  if (transport === undefined) return createTransport({ allowUnconfirmedWrites });
  return transport === 'noble' ? new NobleTransport({ allowUnconfirmedWrites }) : new BluezTransport();
}

/** Patches `transport.open` to print a notice when the transport is unusable, because a pool skips it silently. */
function addFailureNotices(name: string, transport: Transport, context: TransportContext, isOnlyMember: boolean): void {
  const originalOpen = transport.open.bind(transport);
  let lastMessage: string | undefined;
  function printIfChanged(message: string | undefined): void {
    if (message && message !== lastMessage && !context.signal.aborted) {
      context.output.printNotice(`${name}: ${message}`);
    }
    lastMessage = message;
  }
  // An unresponsive proxy or an unused IP address gives no error until long after the command has timed out.
  const noticeDelayMs = Math.min(STARTUP_TIMEOUT_MS, context.timeoutMs / 2);
  const noResponseTimer = setTimeout(printIfChanged, noticeDelayMs, 'No response yet');
  transport.open = (onState, log) => {
    function handleState(state: AdapterState, libraryHint?: string): void {
      const hint = (transport instanceof EspHomeTransport && getHint(transport.reason)) || libraryHint;
      if (state !== 'unknown' || hint) clearTimeout(noResponseTimer);
      // The failure of a pool's only member becomes the command's error. In the state 'unknown' the command keeps
      // waiting, so that state still needs a notice.
      if (!isOnlyMember || state === 'unknown') printIfChanged(state === 'poweredOn' ? undefined : hint);
      onState(state, hint);
    }
    return originalOpen(handleState, log).catch((error: Error) => {
      clearTimeout(noResponseTimer);
      if (!isOnlyMember) printIfChanged(error.message);
      throw error;
    });
  };
}

/** Creates the transport that the options select. A pool of proxies includes the local adapter only with `--transport`. */
export async function selectTransport(context: TransportContext): Promise<Transport> {
  const localName = context.options.transport;
  const proxies = await selectProxies(context.options);
  if (proxies.length === 0) return createLocalTransport(context.options);
  if (proxies.some(({ name }) => name === localName)) {
    throw createInputError(`A proxy is named ${localName}, which conflicts with --transport ${localName}`);
  }
  const members: { name: string; transport: Transport }[] = [...proxies];
  if (localName) members.push({ name: localName, transport: createLocalTransport(context.options) });
  for (const { name, transport } of members) addFailureNotices(name, transport, context, members.length === 1);
  return new PoolTransport(Object.fromEntries(members.map(({ name, transport }) => [name, transport])));
}
