import { Command, Option } from 'commander';
import manifest from '../../../package.json' with { type: 'json' };
import { runDoctor } from './commands/doctor.ts';
import { runInspect } from './commands/inspect.ts';
import { ADVERTISEMENT_FORMAT_NAMES, parseAdvertisementFormats, runListen } from './commands/listen.ts';
import { runPair, runUnpair } from './commands/pair.ts';
import { runRead } from './commands/read.ts';
import { DEFAULT_IDLE_TIMEOUT_MS, runRequest } from './commands/request.ts';
import { DEFAULT_SCAN_DURATION_MS, runScan } from './commands/scan.ts';
import { runUpdate } from './commands/update.ts';
import { runWatch } from './commands/watch.ts';
import { runWrite } from './commands/write.ts';
import { FORMAT_NAMES, HEX_FORMAT, parseFormat } from './gatt/formats.ts';
import { createIntegerParser, parseDuration } from './input/numbers.ts';
import { SENSOR_KEYS_VARIABLE } from './input/sensor-keys.ts';
import { runLockKeygen } from './lock/keygen.ts';
import { runLockOpen } from './lock/open.ts';
import { runLockStatus } from './lock/status.ts';
import { runLockUse } from './lock/use.ts';
import { addRecordingCommands } from './recording/commands.ts';
import { DEFAULT_TIMEOUT_MS, type Session } from './session.ts';
import { SIMULATED_FIRMWARE_FILE } from './simulated-extras.ts';
import { SIMULATED_PASSKEY, SIMULATED_PASSWORD } from './simulation.ts';
import { PROXIES_VARIABLE, PROXY_KEY_VARIABLE } from './transports/proxies.ts';
import { parseTransportName } from './transports/select-transport.ts';

const DEVICE_HELP = 'an id or a name, as listed by scan';
const VALUE_HELP = 'the value, in the format of --as; by default hex such as 0a1b';

const EXAMPLES_HELP = `
Examples that need no Bluetooth adapter:
  blueproxy scan --simulate
  blueproxy inspect Strap --simulate
  blueproxy inspect Strap --ts --simulate > strap.ts
  blueproxy read Strap batteryLevel --as uint8 --simulate
  blueproxy write Board led 01 --simulate
  blueproxy watch Strap heartRateMeasurement --as standard --simulate
  blueproxy lock open --simulate        (its password is "${SIMULATED_PASSWORD}")

request, listen, update and pair each have an example in their --help.`;

const SECRET_HELP = `
The secret is read from the first of: --key-file or --password-file;
BLUEPROXY_LOCK_KEY or BLUEPROXY_LOCK_PASSWORD; the file whose path "lock use"
saved; a prompt. The simulated lock's password is "${SIMULATED_PASSWORD}".`;

const formatExample = (args: string): string => `\nAn example that needs no Bluetooth adapter:\n  blueproxy ${args}`;
const collectValues = (value: string, previous: string[] = []): string[] => [...previous, value];
const parseCount = createIntegerParser(1, Infinity);

function addCharacteristicArguments(command: Command): Command {
  return command
    .argument('<device>', DEVICE_HELP)
    .argument('<characteristic>', 'a UUID or a name, as listed by inspect; service/uuid or uuid@1 selects a duplicate')
    .addOption(new Option('--as <format>', FORMAT_NAMES).argParser(parseFormat).default(HEX_FORMAT, 'hex'));
}

function addSecretFileOptions(command: Command): Command {
  return command
    .option('--key-file <path>', 'lock_secret.h, or a file with 64 hex digits')
    .addOption(new Option('--password-file <path>', 'a file with the password on one line').conflicts('keyFile'));
}

function addDeviceCommands(program: Command, session: Session): void {
  program
    .command('scan')
    .description('list the devices in range')
    .option('--name <text>', 'only devices whose name contains this text, ignoring case')
    .option(
      '--service <uuid>',
      'only devices that advertise this service, by UUID or name; repeat to match any of several',
      collectValues,
    )
    .option('--manufacturer <id>', 'only this company identifier, such as 0x004c', createIntegerParser(0, 0xffff))
    .option('--min-rssi <dBm>', 'the minimum signal strength, such as -70', createIntegerParser(-127, 20))
    .option(
      '--duration <seconds>',
      `the scan duration, or "forever" (default: --timeout if given, or ${DEFAULT_SCAN_DURATION_MS / 1000})`,
      parseDuration,
    )
    .option('--duplicates', 'print a line for every advertisement')
    .action((options) => runScan(session, options));

  program
    .command('inspect')
    .description("show a device's services and values")
    .argument('<device>', DEVICE_HELP)
    .option('--ts', 'print TypeScript definitions of the device')
    .option('--no-read', 'do not read values or descriptors')
    .action((device, options) => runInspect(session, device, options));

  addCharacteristicArguments(program.command('read'))
    .description('read and print a value')
    .action((device, characteristic, options) => runRead(session, device, characteristic, options));

  addCharacteristicArguments(program.command('write'))
    .description('write a value, or upload a file')
    .argument('[value...]', VALUE_HELP)
    .addOption(new Option('--file <path>', 'send this file in packets; - is standard input').conflicts('as'))
    .option('--packet-size <bytes>', 'the maximum packet size for --file', createIntegerParser(1, 512))
    .option('--without-response', 'write without response, which is faster but unconfirmed')
    .action((device, characteristic, values, options) => runWrite(session, device, characteristic, values, options));

  addCharacteristicArguments(program.command('watch'))
    .description('print notifications, and reconnect after link loss')
    .option('--count <n>', 'stop after this many values', parseCount)
    .option('--duration <seconds>', 'stop after this time', parseDuration)
    .action((device, characteristic, options) => runWatch(session, device, characteristic, options));
}

function addProtocolCommands(program: Command, session: Session): void {
  addCharacteristicArguments(program.command('request'))
    .description('send a value, and print the replies')
    .argument('<value...>', VALUE_HELP)
    .option(
      '--notify <characteristic>',
      'the source of the replies (default: the written one, or the only one in its service that notifies)',
    )
    .option('--lines', 'append a line feed to the value, and reassemble the replies into lines')
    .option('--count <n>', 'stop after this many replies, and fail if there are fewer', parseCount)
    .option(
      '--silence <seconds>',
      `the inactivity timeout after a reply (default: ${DEFAULT_IDLE_TIMEOUT_MS / 1000})`,
      parseDuration,
    )
    .option('--without-response', 'write without response')
    .addHelpText('after', formatExample('request Tag uartWrite version --as text --lines --simulate'))
    .action((device, characteristic, values, options) => runRequest(session, device, characteristic, values, options));

  program
    .command('listen')
    .description('print the values that sensors and beacons advertise')
    .argument('[device]', `${DEVICE_HELP} (default: all)`)
    .option(
      '--format <names>',
      `decode only some of ${ADVERTISEMENT_FORMAT_NAMES.join(', ')}`,
      parseAdvertisementFormats,
    )
    .option('--keys-file <path>', `a sensor's id and key on each line (default: ${SENSOR_KEYS_VARIABLE})`)
    .option('--count <n>', 'stop after this many values', parseCount)
    .option('--duration <seconds>', 'stop after this time', parseDuration)
    .option('--duplicates', 'also print values that have not changed')
    .addHelpText('after', formatExample('listen --count 4 --simulate'))
    .action((device, options) => runListen(session, device, options));

  program
    .command('update')
    .description('update firmware by MCUmgr SMP')
    .argument('<device>', DEVICE_HELP)
    .argument('<file>', 'an MCUboot image, such as zephyr.signed.bin; - is standard input')
    .option('--no-confirm', 'do not confirm the image, so that the next restart reverts it')
    .addHelpText('after', formatExample(`update Tag ${SIMULATED_FIRMWARE_FILE} --simulate`))
    .action((device, file, options) => runUpdate(session, device, file, options));

  program
    .command('pair')
    .description('pair and bond with a device')
    .argument('<device>', DEVICE_HELP)
    .option(
      '--passkey-file <path>',
      'a file with the six-digit passkey; - is standard input (default: BLUEPROXY_PASSKEY, or a prompt)',
    )
    .option(
      '--by-reading <characteristic>',
      'start pairing by reading this encrypted characteristic, on a platform with no pairing API such as macOS',
    )
    .option('--no-just-works', 'reject pairing that uses neither a passkey nor a numeric comparison')
    .addHelpText('after', formatExample(`pair Strap --simulate        (its passkey is ${SIMULATED_PASSKEY})`))
    .action((device, options) => runPair(session, device, options));

  program
    .command('unpair')
    .description('remove the bond with a device')
    .argument('<device>', DEVICE_HELP)
    .action((device) => runUnpair(session, device));
}

function addLockCommands(program: Command, session: Session): void {
  const lock = program.command('lock').description('open and set up the door lock').addHelpText('after', SECRET_HELP);

  addSecretFileOptions(lock.command('open'))
    .description('open a lock')
    .argument('[id]', 'the id of the lock; a name is not accepted (default: the saved lock)')
    .option('--wait', 'wait until the lock has closed again')
    .addHelpText('after', SECRET_HELP)
    .action((id, options) => runLockOpen(session, id, options));

  lock
    .command('status')
    .description("show a lock's temperature and battery level")
    .argument('[device]', `${DEVICE_HELP} (default: the saved lock)`)
    .action((device) => runLockStatus(session, device));

  addSecretFileOptions(lock.command('use'))
    .description('save a lock as the default, with the path of its secret')
    .argument('<device>', DEVICE_HELP)
    .action((device, options) => runLockUse(session, device, options));

  lock
    .command('keygen')
    .description("generate a key, and write it to the firmware's lock_secret.h")
    .argument('[directory]', "the sketch's directory (default: the current directory)")
    .action((directory) => runLockKeygen(session, directory));
}

/** Builds the command tree. Its `parseAsync` runs the command; the caller prints any error and exits. */
export function buildProgram(session: Session): Command {
  const program = new Command('blueproxy')
    .description('Find, inspect and control Bluetooth LE devices.')
    .option('--simulate', 'use simulated devices instead of an adapter')
    .option(
      '--transport <name>',
      'noble or bluez (default: bluez if bluetoothd is running, otherwise noble)',
      parseTransportName,
    )
    .option(
      '--proxy <host>',
      `an ESPHome proxy, as [name=]host[:port]; repeat for several. Its key is read from ${PROXY_KEY_VARIABLE}`,
      collectValues,
    )
    .option('--proxies-file <path>', `a proxy and its key on each line (default: ${PROXIES_VARIABLE})`)
    .option('--take-over', 'use a proxy that has another client, such as Home Assistant, which then loses Bluetooth')
    .option('--allow-unconfirmed-writes', 'on Windows, send writes although a rejection cannot be detected')
    .option('--json', 'print results and errors as JSON lines')
    .option('--verbose', 'log each step and request to standard error')
    .option(
      '--timeout <seconds>',
      `the timeout for each step; accepts units, such as 500ms or 2m (default: ${DEFAULT_TIMEOUT_MS / 1000})`,
      parseDuration,
    )
    .exitOverride()
    .configureOutput({ outputError() {} })
    .configureHelp({ showGlobalOptions: true, subcommandTerm: (command) => command.name() })
    .addHelpText('after', EXAMPLES_HELP)
    .hook('preAction', (rootCommand, actionCommand) => {
      session.commandName = actionCommand.name();
      session.options = rootCommand.opts();
      session.output.isJson = session.options.json ?? false;
    });
  addDeviceCommands(program, session);
  addProtocolCommands(program, session);
  addLockCommands(program, session);
  addRecordingCommands(program, session);
  program.version(manifest.version);
  program
    .command('doctor')
    .description('check the adapter, permissions and proxies')
    .action(() => runDoctor(session));
  return program;
}
