import { type Command, Option } from 'commander';
import { createInputError } from '../cli-error.ts';
import type { Session } from '../session.ts';
import { runCapture } from './capture.ts';
import { parseHandleMapping } from './handle-mappings.ts';

const EXAMPLES_HELP = `
Examples:
  blueproxy capture btsnoop_hci.log
  blueproxy capture btsnoop_hci.log Kettle --ts > kettle.ts
  blueproxy capture btsnoop_hci.log Kettle --out kettle.json`;

const COMMANDS_WITHOUT_TRANSPORT = ['capture', 'keygen'];

/** Adds the `capture` command, and the global options `--record`, `--replay` and `--keep-secrets`. */
export function addRecordingCommands(program: Command, session: Session): void {
  const replayOption = new Option('--replay <file>', 'use a recording or a capture instead of an adapter');
  program
    .option('--record <file>', 'record the GATT traffic to this file')
    .addOption(replayOption.conflicts(['simulate', 'transport', 'proxy', 'proxiesFile']))
    .option('--keep-secrets', 'show and record the writes to Nordic UART and Bean serial, which may be passwords')
    .hook('preAction', async (rootCommand, actionCommand) => {
      const { record, replay } = rootCommand.opts();
      const commandName = actionCommand.name();
      if (COMMANDS_WITHOUT_TRANSPORT.includes(commandName) && (record ?? replay) !== undefined) {
        throw createInputError(`${commandName} uses no adapter, so it accepts neither --record nor --replay`);
      }
      await session.recordReplay.load({ record, replay });
    });

  program
    .command('capture')
    .description("read a phone's or a sniffer's Bluetooth log")
    .argument('<file>', 'btsnoop, btmon, PacketLogger, pcap, pcapng, or a recording; - is standard input')
    .argument('[device]', "the device's number, id or name, if the file has several")
    .option('--ts', 'print TypeScript definitions of the device')
    .option('--out <file>', 'write a recording of only this device; --json prints it instead')
    .option(
      '--handle <handle=service/uuid>',
      'assign UUIDs to a handle that was not discovered; repeat for several',
      parseHandleMapping,
    )
    .addHelpText('after', EXAMPLES_HELP)
    .action((file, device, options) => runCapture(session, file, device, options));
}
