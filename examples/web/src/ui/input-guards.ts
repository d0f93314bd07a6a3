// Controls appear, disappear and move as devices connect. These guards keep keyboard and pointer input predictable.

const isUsable = (element: Element): boolean => element.getClientRects().length > 0 && !element.matches(':disabled');

/** When the focused control is removed or disabled, moves the focus to the nearest `data-focus-fallback` element. */
export function installFocusFallback(): void {
  let lastFocus: { control: Element; ancestors: Element[]; isKeyboardFocus: boolean } | undefined;

  document.addEventListener('focusin', (event) => {
    const [control, ...ancestors] = event.composedPath().filter((target) => target instanceof Element);
    lastFocus = control && { control, ancestors, isKeyboardFocus: control.matches(':focus-visible') };
  });

  new MutationObserver(() => {
    if (!lastFocus || isUsable(lastFocus.control)) return;
    const { ancestors, isKeyboardFocus } = lastFocus;
    ancestors
      .flatMap((parent) => [...parent.querySelectorAll<HTMLElement>('[data-focus-fallback]')])
      .find(isUsable)
      ?.focus({ preventScroll: !isKeyboardFocus });
  }).observe(document.body, { subtree: true, childList: true, attributeFilter: ['disabled', 'hidden'] });
}

/** Ignores the second click of a double click if the first one has put another control under the pointer. */
export function installDoubleClickGuard(): void {
  let firstClickTarget: Element | null = null;
  const onClick = (event: MouseEvent): void => {
    const control = (event.target as Element).closest('button, a, .switch, label');
    if (event.detail === 1) firstClickTarget = control;
    if (event.detail < 2 || control === firstClickTarget) return;
    event.preventDefault();
    event.stopPropagation();
  };
  document.addEventListener('click', onClick, { capture: true });
}
