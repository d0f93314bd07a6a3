// Phones show notifications only through a service worker. This one forwards a click to the page that showed it.
self.addEventListener('notificationclick', (event) => {
  const { notification } = event;
  notification.close();
  event.waitUntil(
    self.clients.matchAll({ type: 'window', includeUncontrolled: true }).then((pages) => {
      for (const page of pages) page.postMessage(notification.data);
      return pages[0]?.focus();
    }),
  );
});
