import { GattServer, codecs, defineCharacteristic, framings } from 'blueproxy';

const defineInService = (uuid, properties, codec?) =>
  defineCharacteristic({ service: 'fff0', uuid, properties, codec });

export const profile = {
  register0: defineInService('fff1', ['read', 'write', 'writeWithoutResponse'], codecs.utf8),
  register1: defineInService('fff2', ['read', 'write', 'writeWithoutResponse'], codecs.utf8),
  counter: defineInService('fff3', ['notify'], codecs.uint32),
  rx: defineInService('fff4', ['writeWithoutResponse']),
  tx: defineInService('fff5', ['notify']),
};

/** The same characteristics in another service. No call names them, so any request that reaches one is misdirected. */
const decoyProfile = Object.fromEntries(
  Object.entries(profile).map(([name, { uuid, properties }]) => [
    `decoy ${name}`,
    defineCharacteristic({ service: 'ffe0', uuid, properties }),
  ]),
);

/** The orders of the attribute table, as functions from the entries of the two services to those of the table. */
export const LAYOUTS = {
  initial: (entries, decoyEntries) => [...entries, ...decoyEntries],
  'swapped services': (entries, decoyEntries) => [...decoyEntries, ...entries],
  'swapped characteristics': ([register0, register1, counter, rx, tx], decoyEntries) => [
    ...[register1, register0, tx, rx, counter],
    ...decoyEntries,
  ],
  shifted: (entries, [firstDecoyEntry]) => [firstDecoyEntry, ...entries],
};

/** Formats a message for `rx`: "<token> <reply delay in ms, or -> <padding length> <that many dots>". */
export function formatMessage(token, { replyDelayMs, paddingLength }) {
  return `${token} ${replyDelayMs ?? '-'} ${paddingLength} ${'.'.repeat(paddingLength)}`;
}

/**
 * A device that records everything it receives. The results that callers observe are checked against this record. Each
 * write and message carries a token that identifies its call.
 */
export class Oracle {
  /** Every value that each register has had, in order. */
  registerHistories;
  /** The tokens of writes and of complete messages, in order of arrival. */
  receivedTokens = [];
  /** The tokens of messages of which at least one packet arrived. */
  startedTokens = new Set();
  corruptMessages = [];
  /** The names of the decoy characteristics that a request has reached. */
  accessedDecoys = [];
  /** The last value that the `counter` characteristic notified. */
  counter = 0;
  server;
  #framingsBySession = new WeakMap();
  #replyTimers = new Set();

  /** @param security - The security level that `register1` requires, if any. */
  constructor(deviceIndex, security?) {
    this.security = security;
    this.registerHistories = [0, 1].map((registerIndex) => [`${deviceIndex}/${registerIndex}`]);
    this.recreateServer();
  }

  /** Replaces `server` with a new one that has the same behaviour and state, and the handles of `layout`. */
  recreateServer(layout = 'initial') {
    const createRegisterHandler = (index) => ({
      read: () => this.registerHistories[index].at(-1),
      write: (token) => {
        this.registerHistories[index].push(token);
        this.receivedTokens.push(token);
      },
    });
    const entries = LAYOUTS[layout](Object.entries(profile), Object.entries(decoyProfile));
    const decoyNames = entries.map(([name]) => name).filter((name) => name in decoyProfile);
    this.server = new GattServer(Object.fromEntries(entries), {
      ...Object.fromEntries(decoyNames.map((name) => [name, this.#createDecoyHandler(name)])),
      register0: createRegisterHandler(0),
      register1: { ...createRegisterHandler(1), security: this.security },
      rx: { write: (packet, session) => this.#handlePacket(packet, session) },
    });
    return this.server;
  }

  /** Whether any part of the write or message with `token` has arrived. */
  hasReceived(token) {
    return this.receivedTokens.includes(token) || this.startedTokens.has(token);
  }

  cancelReplies() {
    for (const timer of this.#replyTimers) clearTimeout(timer);
  }

  /** Discards incomplete messages, whose remaining packets the device ignores while the client is change-unaware. */
  resetFramings() {
    this.#framingsBySession = new WeakMap();
  }

  #createDecoyHandler(name) {
    const recordAccess = () => Uint8Array.of(this.accessedDecoys.push(name));
    return { read: recordAccess, write: recordAccess, subscribed: recordAccess };
  }

  #handlePacket(packet, session) {
    if (!this.#framingsBySession.has(session)) this.#framingsBySession.set(session, framings.lines());
    this.startedTokens.add(codecs.utf8.decode(packet).split(' ')[0]);
    for (const line of this.#framingsBySession.get(session).decode(packet)) {
      const [token, replyDelayMs, paddingLength, padding] = line.split(' ');
      if (padding !== '.'.repeat(Number(paddingLength))) this.corruptMessages.push(line);
      this.receivedTokens.push(token);
      const sendReply = () => this.server.update('tx', codecs.utf8.encode(`re ${token}\n`), { to: session });
      if (replyDelayMs === '0') void sendReply();
      else if (replyDelayMs !== '-') this.#replyTimers.add(setTimeout(sendReply, Number(replyDelayMs)));
    }
  }
}
