import { ignore } from 'blueproxy/transport';
import type { LinkSettings } from 'blueproxy';
import type { Bearer, ConnectionParameters } from './bearer.ts';

export type ConnectionPriority = NonNullable<LinkSettings['connectionPriority']>;

/** 5 s, as on Android. With noble's default of 420 ms, a device that pauses to write its flash loses the link. */
const SUPERVISION_TIMEOUT = 500;

/** The priorities have Android's intervals, and `default` has noble's. */
export const PARAMETERS_BY_PRIORITY: Record<ConnectionPriority | 'default', ConnectionParameters> = {
  default: { minInterval: 6, maxInterval: 18, latency: 0, timeout: SUPERVISION_TIMEOUT },
  high: { minInterval: 9, maxInterval: 12, latency: 0, timeout: SUPERVISION_TIMEOUT },
  balanced: { minInterval: 24, maxInterval: 40, latency: 0, timeout: SUPERVISION_TIMEOUT },
  'low-power': { minInterval: 80, maxInterval: 100, latency: 2, timeout: SUPERVISION_TIMEOUT },
};

const SIGNALLING_CODE = { commandReject: 0x01, updateRequest: 0x12, updateResponse: 0x13 };
/** Disconnection Request, and the three requests for credit-based channels. */
const UNSUPPORTED_REQUEST_CODES = [0x06, 0x14, 0x17, 0x19];
const COMMAND_NOT_UNDERSTOOD = 0;
const UPDATE_RESULT = { accepted: 0, rejected: 1 };
const UPDATE_REQUEST_BYTES = 12;

/** Checks the limits of the Core Specification (Vol 3, Part A, 4.20). */
function areParametersValid({ minInterval, maxInterval, latency, timeout }: ConnectionParameters): boolean {
  const isIntervalValid = minInterval >= 6 && minInterval <= maxInterval && maxInterval <= 3200;
  const isTimeoutValid = timeout >= 10 && timeout <= 3200 && timeout * 4 > (1 + latency) * maxInterval;
  return isIntervalValid && latency < 500 && isTimeoutValid;
}

/**
 * Handles a packet on the L2CAP signalling channel, and applies a valid Connection Parameter Update Request.
 * @returns The response to send, if the packet requires one. Many devices disconnect if they receive none.
 */
export function handleSignallingPacket(bearer: Bearer, packet: Buffer): Buffer | undefined {
  const createResponse = (code: number, result: number): Buffer => Buffer.of(code, packet[1]!, 2, 0, result, 0);
  if (UNSUPPORTED_REQUEST_CODES.includes(packet[0]!)) {
    return createResponse(SIGNALLING_CODE.commandReject, COMMAND_NOT_UNDERSTOOD);
  }
  if (packet[0] !== SIGNALLING_CODE.updateRequest || packet.length < UPDATE_REQUEST_BYTES) return undefined;
  const parameters = {
    minInterval: packet.readUInt16LE(4),
    maxInterval: packet.readUInt16LE(6),
    latency: packet.readUInt16LE(8),
    timeout: packet.readUInt16LE(10),
  };
  if (!areParametersValid(parameters)) return createResponse(SIGNALLING_CODE.updateResponse, UPDATE_RESULT.rejected);
  bearer.updateConnectionParameters(parameters).catch(ignore);
  return createResponse(SIGNALLING_CODE.updateResponse, UPDATE_RESULT.accepted);
}
