import { isAttPdu, isClientPdu } from './att-opcodes.ts';
import { AttBearer } from './att.ts';
import { readUint16 } from './bytes.ts';
import type { CaptureState } from './capture-state.ts';
import type { CapturedDevice } from './device.ts';
import { EnhancedAtt } from './enhanced-att.ts';
import { Reassembler } from './reassembler.ts';

const HEADER_BYTES = 4;
const CHANNEL_ID = { classicSignaling: 1, att: 4, signaling: 5, security: 6, firstDynamic: 0x40, lastDynamic: 0x7f };

export interface Fragment {
  data: Uint8Array;
  /** Whether this is the first fragment of an L2CAP frame. */
  isStart: boolean;
  /** Whether the capturing side (for a sniffer, the central) sent it. Undefined if the file has no directions. */
  isSent: boolean | undefined;
  isTruncated: boolean;
}

/** One connection in a capture. Reassembles its L2CAP frames, and dispatches them to its ATT bearers. */
export class CapturedLink {
  readonly #state: CaptureState;
  readonly #device: CapturedDevice;
  readonly #outgoing = new Reassembler(HEADER_BYTES);
  readonly #incoming = new Reassembler(HEADER_BYTES);
  readonly #bearer: AttBearer;
  #enhancedAtt?: EnhancedAtt;
  #wasLastStartSent = false;

  constructor(state: CaptureState, device: CapturedDevice) {
    this.#state = state;
    this.#device = device;
    this.#bearer = new AttBearer(state, device);
  }

  /** Infers a fragment's direction, on the assumption that the capturing side is the ATT client. */
  inferIsSent(data: Uint8Array, isStart: boolean): boolean {
    if (isStart) return isClientPdu(data.subarray(HEADER_BYTES));
    const isAmbiguous = this.#outgoing.hasPartialFrame === this.#incoming.hasPartialFrame;
    return isAmbiguous ? this.#wasLastStartSent : this.#outgoing.hasPartialFrame;
  }

  handleFragment(fragment: Fragment): void {
    const { data, isStart, isTruncated } = fragment;
    const isSent = fragment.isSent ?? this.inferIsSent(data, isStart);
    const reassembler = isSent ? this.#outgoing : this.#incoming;
    if (isStart) {
      this.#wasLastStartSent = isSent;
      if (reassembler.hasPartialFrame) this.#discardFrame(reassembler.flush(), isSent, 'incomplete');
    } else if (!reassembler.hasPartialFrame) {
      return;
    }
    const frame = reassembler.addFragment(data);
    if (frame) this.#dispatchFrame(frame, isSent);
    else if (isTruncated) this.#discardFrame(reassembler.flush(), isSent, 'truncated');
  }

  recordDisconnect(): void {
    this.#device.addEvent({ at: this.#state.timeMs, kind: 'disconnect' });
  }

  #discardFrame(prefix: Uint8Array, isSent: boolean, reason: 'truncated' | 'incomplete'): void {
    if (prefix.length >= HEADER_BYTES && readUint16(prefix, 2) !== CHANNEL_ID.att) {
      // Debug data usually parses as the start of a long frame that is never completed.
      if (reason === 'incomplete') this.#device.validityScore--;
      return;
    }
    if (reason === 'incomplete') this.#state.diagnostics.incompleteCount++;
    else this.#state.diagnostics.truncatedCount++;
    this.#bearer.handleIncompletePdu(prefix.subarray(HEADER_BYTES), isSent);
  }

  #dispatchFrame(frame: Uint8Array, isSent: boolean): void {
    const channelId = readUint16(frame, 2);
    const payload = frame.subarray(HEADER_BYTES, HEADER_BYTES + readUint16(frame, 0));
    const isAtt = channelId === CHANNEL_ID.att && isAttPdu(payload);
    const isDynamicChannel = channelId >= CHANNEL_ID.firstDynamic && channelId <= CHANNEL_ID.lastDynamic;
    const isOtherLeChannel =
      isDynamicChannel || channelId === CHANNEL_ID.signaling || channelId === CHANNEL_ID.security;
    const isWellFormed = frame.length === HEADER_BYTES + payload.length && (isAtt || isOtherLeChannel);
    this.#device.validityScore += isWellFormed ? 1 : -1;
    if (isAtt) {
      this.#bearer.handlePdu(payload, isSent);
    } else if (channelId === CHANNEL_ID.classicSignaling) {
      this.#state.diagnostics.hasClassicTraffic = true;
    } else if (isDynamicChannel) {
      this.#enhancedAtt?.handleFrame(channelId, payload, isSent);
    } else if (channelId === CHANNEL_ID.signaling) {
      this.#enhancedAtt ??= new EnhancedAtt(() => new AttBearer(this.#state, this.#device));
      this.#enhancedAtt.handleSignalingCommand(payload, isSent);
    }
  }
}
