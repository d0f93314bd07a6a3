import { type ReactNode, useEffect, useEffectEvent, useMemo, useState } from 'react';
import { createPortal } from 'react-dom';
import type { Link } from '../device/use-device.ts';
import { Banner } from '../ui/controls.tsx';
import { showScreen } from '../ui/navigation.ts';
import { ARRIVAL_TITLE, showSystemNotification } from './notification.ts';
import type { OpeningControl } from './use-opening.ts';

/** A shorter disconnection is treated as an unstable link, and not as the user's return. */
const MIN_DOWNTIME_MS = 30_000;
const IN_RANGE_TEXT = 'It is in range.';

interface Props {
  link: Link | undefined;
  /** Whether accepting the notice opens the lock. */
  shouldOpen: boolean;
  control: OpeningControl;
}

/**
 * The "I see a lock" notice: a banner on every screen, and a system notification while the page is hidden. It stays until
 * the user accepts or dismisses it, presses Open, or the link ends. The lock opens only if the user accepts it.
 */
export function ArrivalNotice({ link, shouldOpen, control: { opening, open } }: Props): ReactNode {
  const isArrival = useMemo(
    () => !!link && (link.downtimeMs >= MIN_DOWNTIME_MS || (link.isFirst && document.hidden)),
    [link],
  );
  // The connection whose notice the user has already handled.
  const [handledLink, setHandledLink] = useState<Link>();
  if (link && opening?.link === link && handledLink !== link) setHandledLink(link);
  const isShown = isArrival && handledLink !== link;

  const acceptNotice = (): void => {
    setHandledLink(link);
    showScreen('lock');
    if (shouldOpen) void open();
  };
  const onAccept = useEffectEvent(acceptNotice);
  // The notification is replaced when `shouldOpen` changes, so that its text always states whether it opens the lock.
  useEffect(() => {
    if (!isShown || !document.hidden) return undefined;
    const controller = new AbortController();
    // If the notification cannot be shown, the banner remains.
    showSystemNotification(
      shouldOpen ? 'Press here to open it.' : IN_RANGE_TEXT,
      () => onAccept(),
      controller.signal,
    ).catch(() => {});
    return () => controller.abort();
  }, [isShown, link, shouldOpen]);

  if (!isShown) return null;
  return createPortal(
    <div className="floating">
      <Banner title={ARRIVAL_TITLE} detail={IN_RANGE_TEXT}>
        <button onClick={() => setHandledLink(link)}>Dismiss</button>
        <button className="primary" onClick={acceptNotice}>
          {shouldOpen ? 'Open it' : 'Show it'}
        </button>
      </Banner>
    </div>,
    document.querySelector('main')!,
  );
}
