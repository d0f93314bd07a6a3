// A server whose handlers refer to it must not need a type annotation. If it did, `server` would be an implicit `any`.
import { GattServer, codecs, defineCharacteristic, framings } from 'blueproxy';

const level = defineCharacteristic({
  service: 'fff0',
  uuid: 'fff1',
  properties: ['write', 'notify'],
  codec: codecs.uint8,
});

const server = new GattServer(
  { level },
  {
    level: {
      write: (value) => server.update('level', value + 1),
      subscribed: (enabled) => enabled && server.update('level', 0),
      descriptors: { 2901: { write: async () => server.update('level', 1) } },
    },
  },
);
const withoutArguments = new GattServer({ level }, { level: { write: () => withoutArguments.update('level', 2) } });

// @ts-expect-error the value has the codec's type
void server.update('level', 'high');
// @ts-expect-error a reply has the framing's type
server.channel({ write: 'level', notify: 'level', framing: framings.lines }, (line, reply) => reply(line.length));
// @ts-expect-error the profile has no such name
server.channel({ write: 'rx', notify: 'level', framing: framings.lines }, () => {});
