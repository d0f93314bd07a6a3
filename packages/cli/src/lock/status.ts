import { LockProxy } from 'blueproxy/devices';
import { connectToDevice, formatDevice, getIdentity } from '../device.ts';
import type { Session } from '../session.ts';
import { escapeText } from '../terminal/escape.ts';
import { getDefaultLock } from './use.ts';

const LINK_NAMES = { bean: 'Bean serial', uart: 'Nordic UART' };
const NOT_MEASURED = 'not measured';

export async function runLockStatus(session: Session, device: string | undefined): Promise<void> {
  const peripheral = await connectToDevice(session, device ?? getDefaultLock(session).id);
  const { link, temperature = null, battery } = await new LockProxy(peripheral).readStatus();
  const { percent = null, volts = null } = battery ?? {};
  const voltageSuffix = volts === null ? '' : ` (${volts.toFixed(2)} V)`;
  session.output.printResult({ ...getIdentity(peripheral), link, temperature, battery: percent, volts }, [
    escapeText(formatDevice(peripheral)),
    `Link         ${LINK_NAMES[link]}`,
    `Temperature  ${temperature === null ? NOT_MEASURED : `${temperature} °C`}`,
    `Battery      ${percent === null ? NOT_MEASURED : `${percent} %${voltageSuffix}`}`,
  ]);
}
