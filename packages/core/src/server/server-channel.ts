import { createCodecError } from '../definitions/characteristic.ts';
import type { Framing } from '../framings/types.ts';
import { ATT, AttError, packetLimit } from '../protocol/att.ts';
import type { Property } from '../protocol/types.ts';
import { shortUuid } from '../protocol/uuid.ts';
import type { Session } from '../transport/peripheral-transport.ts';
import { type Bytes, copyBytes } from '../util/bytes.ts';
import { checkFunction, invalid } from '../util/errors.ts';
import { startBackgroundHandler } from './background-handler.ts';
import type { ServedCharacteristic } from './served-characteristic.ts';

function checkHasAnyProperty({ uuid, properties }: ServedCharacteristic, ...alternatives: Property[]): void {
  if (!alternatives.some((property) => properties.includes(property))) {
    throw invalid(`A channel requires the property ${alternatives.join(' or ')} on ${shortUuid(uuid)}`);
  }
}

/** Implements `GattServer.channel`. Each session has its own framing, so that packets of two centrals are never joined. */
export function serveChannel<Out, In>(
  writeCharacteristic: ServedCharacteristic,
  notifyCharacteristic: ServedCharacteristic,
  createFraming: () => Framing<Out, In>,
  onMessage: (message: In, reply: (message: Out) => Promise<void>, session: Session) => unknown,
): void {
  checkHasAnyProperty(writeCharacteristic, 'write', 'writeWithoutResponse');
  checkHasAnyProperty(notifyCharacteristic, 'notify', 'indicate');
  if (typeof createFraming !== 'function') throw invalid('framing must be a factory function, such as framings.lines');
  checkFunction('onMessage', onMessage);
  const framingsBySession = new WeakMap<Session, Framing<Out, In>>();

  writeCharacteristic.addPacketListener(async (packet, session) => {
    const framing = framingsBySession.get(session) ?? createFraming();
    framingsBySession.set(session, framing);

    const reply = async (message: Out): Promise<void> => {
      let packets: Bytes[];
      try {
        packets = Array.from(framing.encode(message, packetLimit(session.mtu)), copyBytes);
      } catch (error) {
        throw createCodecError('encode', notifyCharacteristic.definition, error);
      }
      await notifyCharacteristic.sendMessage(session, packets);
    };

    const results: Promise<void>[] = [];
    try {
      for (const message of framing.decode(packet)) {
        results.push(startBackgroundHandler(session, () => onMessage(message, reply, session)));
      }
    } catch (error) {
      const cause = createCodecError('decode', writeCharacteristic.definition, error, packet);
      results.push(Promise.reject(new AttError(ATT.valueNotAllowed, { cause })));
    }
    await Promise.all(results);
  });
}
