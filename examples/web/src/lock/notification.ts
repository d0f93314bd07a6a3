export const ARRIVAL_TITLE = 'I see a lock';

export function getNotificationPermission(): NotificationPermission {
  return 'Notification' in window && 'serviceWorker' in navigator ? Notification.permission : 'denied';
}

/** Polls, because the permission can change in the browser's settings and not every browser fires an event for that. */
export function watchPermission(onChange: () => void): () => void {
  const timer = setInterval(onChange, 1000);
  return () => clearInterval(timer);
}

/** Shows a system notification if that is permitted. When `signal` aborts, it closes and `onClick` is removed. */
export async function showSystemNotification(body: string, onClick: () => void, signal: AbortSignal): Promise<void> {
  if (getNotificationPermission() !== 'granted') return;
  await navigator.serviceWorker.register('notifications.js');
  const worker = await navigator.serviceWorker.ready;
  if (signal.aborted) return;

  // The token distinguishes this notification from earlier ones and from those of other tabs.
  const token = crypto.randomUUID();
  navigator.serviceWorker.addEventListener('message', ({ data }) => data === token && onClick(), { signal });
  const shown = worker.showNotification(ARRIVAL_TITLE, { body, data: token, tag: token });
  signal.addEventListener('abort', () => {
    shown.then(async () => (await worker.getNotifications({ tag: token }))[0]?.close()).catch(() => {});
  });
  await shown;
}
