import { GattServer } from 'blueproxy';
import { profile } from './motion-sensor.ts';

/** As many samples as fit in a notification at the default MTU. */
const SAMPLES_PER_BATCH = 3;

/** A sensor that lies flat. Like many real sensors, it samples until it receives a stop command, even while disconnected. */
export function simulateMotionSensor(): { server: GattServer<typeof profile>; isSampling: () => boolean } {
  let timer: ReturnType<typeof setInterval> | undefined;
  let sequence = 0;
  const samples = Array.from({ length: SAMPLES_PER_BATCH }, () => ({ x: 0, y: 0, z: 1 }));

  const server = new GattServer(profile, {
    control: {
      write(command) {
        clearInterval(timer);
        timer = undefined;
        if (command.type === 'stop') return;
        const send = (): Promise<void> => server.update('data', { sequence: sequence++ % 0x10000, samples });
        timer = setInterval(send, (1000 * SAMPLES_PER_BATCH) / command.value.hertz);
      },
    },
  });
  return { server, isSampling: () => timer !== undefined };
}
