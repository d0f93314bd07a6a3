import { LockProxy } from 'blueproxy/devices';
import { useRef, useState } from 'react';
import { REQUIRE_CONNECTED } from '../device/use-command.ts';
import type { Device, Link } from '../device/use-device.ts';
import type { Secret } from '../settings/format.ts';

/** The state of the latest attempt to open the lock. `OpeningMessage` decides how long it is shown. */
export interface Opening {
  /** 'not sent': there was no secret. 'close unconfirmed': the lock opened, and never reported that it had closed. */
  step: 'not sent' | 'opening' | 'open' | 'closed' | 'close unconfirmed' | 'failed';
  timestamp: number;
  link: Link | undefined;
  secret: Secret | undefined;
  error?: unknown;
}

export interface OpeningControl {
  opening?: Opening;
  open(): Promise<void>;
  /** Clears `opening` after the user has read its message. */
  acknowledge(): void;
}

/** Opens the lock and tracks the attempt. `secret` is undefined if there is none of the kind that the lock requires. */
export function useOpening({ peripheral, link }: Device, secret: Secret | undefined): OpeningControl {
  const [opening, setOpening] = useState<Opening>();
  const isBusy = useRef(false);

  async function open(): Promise<void> {
    const createState = (step: Opening['step'], error?: unknown): Opening => ({
      step,
      error,
      timestamp: Date.now(),
      link,
      secret,
    });
    if (isBusy.current) return;
    if (!secret) return setOpening(createState('not sent'));
    isBusy.current = true;
    setOpening(createState('opening'));
    try {
      const { closed } = await new LockProxy(peripheral, secret).open(REQUIRE_CONNECTED);
      const opened = createState('open');
      const createFinishHandler = (step: Opening['step']) => (): void => {
        const finalState = createState(step);
        setOpening((latest) => (latest === opened ? finalState : latest));
      };
      setOpening(opened);
      closed.then(createFinishHandler('closed'), createFinishHandler('close unconfirmed'));
    } catch (error) {
      setOpening(createState('failed', error));
    } finally {
      isBusy.current = false;
    }
  }

  return { opening, open, acknowledge: () => setOpening(undefined) };
}
