import { isAttPdu } from './att-opcodes.ts';
import type { AttBearer } from './att.ts';
import { readUint16, readUint8 } from './bytes.ts';
import { Reassembler } from './reassembler.ts';

const EATT_PSM = 0x27;
const SIGNALING_CODE = { disconnectRequest: 0x06, connectRequest: 0x17, connectResponse: 0x18 };
const SDU_HEADER_BYTES = 2;
/** A connection request and its response both list up to five 16-bit channel IDs at this offset. */
const CHANNEL_LIST_OFFSET = 12;
const MAX_CHANNEL_COUNT = 5;

/** Each side allocates channel IDs and command identifiers independently, so a map key includes the direction. */
const toDirectionalKey = (id: number, isSent: boolean): number => id * 2 + Number(isSent);

/** Tracks the Enhanced ATT channels of one link. Each credit-based channel is a separate ATT bearer. */
export class EnhancedAtt {
  readonly #createBearer: () => AttBearer;
  readonly #connectRequests = new Map<number, Uint8Array>();
  /** Keyed by the receiver's channel ID, which is the one that a packet carries. */
  readonly #channels = new Map<number, { bearer: AttBearer; reassembler: Reassembler }>();

  constructor(createBearer: () => AttBearer) {
    this.#createBearer = createBearer;
  }

  handleSignalingCommand(command: Uint8Array, isSent: boolean): void {
    const code = readUint8(command, 0);
    const identifier = readUint8(command, 1);
    if (code === SIGNALING_CODE.connectRequest && readUint16(command, 4) === EATT_PSM) {
      this.#connectRequests.set(toDirectionalKey(identifier, isSent), command);
    } else if (code === SIGNALING_CODE.disconnectRequest) {
      this.#channels.delete(toDirectionalKey(readUint16(command, 4), isSent));
      this.#channels.delete(toDirectionalKey(readUint16(command, 6), !isSent));
    } else if (code === SIGNALING_CODE.connectResponse) {
      const requestKey = toDirectionalKey(identifier, !isSent);
      const request = this.#connectRequests.get(requestKey);
      this.#connectRequests.delete(requestKey);
      if (request) this.#openChannels(request, command, isSent);
    }
  }

  handleFrame(channelId: number, payload: Uint8Array, isSent: boolean): void {
    const channel = this.#channels.get(toDirectionalKey(channelId, isSent));
    if (!channel) return;
    const pdu = channel.reassembler.addFragment(payload)?.subarray(SDU_HEADER_BYTES);
    if (pdu && isAttPdu(pdu)) channel.bearer.handlePdu(pdu, isSent);
  }

  #openChannels(request: Uint8Array, response: Uint8Array, isResponseSent: boolean): void {
    for (let index = 0; index < MAX_CHANNEL_COUNT; index++) {
      const offset = CHANNEL_LIST_OFFSET + index * 2;
      const responderChannelId = readUint16(response, offset);
      // ID 0 marks a channel that the responder rejected.
      if (responderChannelId === 0) continue;
      const bearer = this.#createBearer();
      const requesterKey = toDirectionalKey(readUint16(request, offset), isResponseSent);
      const responderKey = toDirectionalKey(responderChannelId, !isResponseSent);
      this.#channels.set(requesterKey, { bearer, reassembler: new Reassembler(SDU_HEADER_BYTES) });
      this.#channels.set(responderKey, { bearer, reassembler: new Reassembler(SDU_HEADER_BYTES) });
    }
  }
}
