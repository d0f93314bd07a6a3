import { GattServer, concatBytes, framings } from 'blueproxy';
import { STATUS_REQUEST, COMMAND_START, REPLY_START, STATUS, type Status } from './battery-monitor.ts';
import { command, reply, serial, status } from './battery-monitor.ts';

const SETTINGS = 1;
/** The real device sends this after some frames. */
const ACKNOWLEDGEMENT = command.encode({ start: COMMAND_START, code: 0xc8, rest: new Uint8Array(14) });

function encodeReply(type: number, count: number, content: Uint8Array = new Uint8Array()): Uint8Array {
  return reply.encode({
    start: REPLY_START,
    type,
    count,
    body: concatBytes(content, new Uint8Array(293 - content.length)),
  });
}

/** Responds with its settings and three status frames. The real device repeats its status until the link ends. */
export function simulateBatteryMonitor(state: Status): GattServer<{ serial: typeof serial }> {
  const server = new GattServer({ serial });
  const framing = framings.fixedLength({ length: 20, start: COMMAND_START });
  server.channel({ write: 'serial', notify: 'serial', framing }, async (message, send) => {
    if (command.decode(message).code !== STATUS_REQUEST) return;
    await send(concatBytes(encodeReply(SETTINGS, 0), ACKNOWLEDGEMENT));
    for (const count of [0, 1, 2]) await send(encodeReply(STATUS, count, status.encode(state)));
  });
  return server;
}
