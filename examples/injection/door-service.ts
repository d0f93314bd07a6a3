// An application service that receives its central by injection, and so does not depend on a transport.
import { BleError, CentralManagerProxy } from 'blueproxy';
import { LockError, LockProxy } from 'blueproxy/devices';
import { type InjectionToken, inject, injectable } from 'tsyringe';

export interface Door {
  id: string;
  password: string;
}

export const DOOR: InjectionToken<Door> = Symbol('door');

@injectable()
export class DoorService {
  readonly #lock: LockProxy;

  constructor(@inject(CentralManagerProxy) central: CentralManagerProxy, @inject(DOOR) { id, password }: Door) {
    this.#lock = new LockProxy(central.peripheral(id), { password });
  }

  /** Opens the door, and returns the message to show to the user. */
  async openDoor(): Promise<string> {
    try {
      await this.#lock.open({ timeout: 15_000 });
      return 'Come in';
    } catch (error) {
      if (error instanceof LockError) return 'The lock said no';
      if (error instanceof BleError) return error.maybeSent ? 'Try the handle' : 'The lock is out of reach';
      throw error;
    }
  }
}
