import { describeInChromium, waitUntil } from '../../../test-support/chromium/chromium.ts';
import { PHONE, setUpApp } from './app-harness.ts';

describeInChromium('the app on a phone, and by keyboard', () => {
  const app = setUpApp({ viewport: PHONE });
  const getScrollY = () => app.page.evaluate('scrollY');
  const getFocusedName = () =>
    app.page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.textContent);

  /** Whether the whole element is inside the window and above the bottom navigation bar. */
  const isInView = (selector) =>
    app.page.$eval(selector, (element) => {
      const { top, bottom } = element.getBoundingClientRect();
      return top >= 0 && bottom <= document.querySelector('nav').getBoundingClientRect().top;
    });

  /** Touches a slider's centre and moves by the given pixels. Returns the scroll position before the touch. */
  async function touchSlider(name, deltaX, deltaY) {
    const { x, y, width, height } = await (await app.findControl(name, 'slider')).boundingBox();
    const startX = x + width / 2;
    const startY = y + height / 2;
    const initialScrollY = await getScrollY();
    const touch = await app.page.touchscreen.touchStart(startX, startY);
    for (let step = 1; (deltaX || deltaY) && step <= 10; step++) {
      await touch.move(startX + (deltaX * step) / 10, startY + (deltaY * step) / 10);
    }
    await touch.end();
    return initialScrollY;
  }

  test('a swipe that starts on a slider only scrolls, while a tap or a drag moves it', async () => {
    await app.press('Light', 'link');
    await app.expectText(/Blue\s+0/);
    await touchSlider('Blue', 150, 4);
    await app.expectText('red 0, green 0, blue 255');
    await touchSlider('Green', 0, 0);
    await app.expectText(/red 0, green 1\d\d, blue 255/);
    const before = await touchSlider('Red', 6, -120);
    await waitUntil(async () => (await getScrollY()) > before);
    await app.moveSlider('Blue', 'Home');
    await app.expectText(/red 0, green 1\d\d, blue 0/);
  });

  test('the arrival notice is visible at any scroll position, and each screen opens at its top', async () => {
    await app.chooseSimulatedLock();
    await app.toggleSwitch('In range');
    await app.expectText('Cannot reach');
    await app.shiftWallClock(60_000);
    await app.toggleSwitch('In range');
    await app.page.evaluate('scrollTo(0, 9999)');
    await app.expectText('I see a lock');
    expect([(await getScrollY()) > 300, await isInView('.banner')]).toEqual([true, true]);
    await app.page.tap('a[href="#board"]');
    await app.expectText('Sensor board');
    expect([await getScrollY(), await isInView('.banner')]).toEqual([0, true]);
  });

  test('the drawing of the LED and its buttons are visible together', async () => {
    await app.chooseSimulatedBoard();
    await app.page.evaluate('scrollTo(0, 0)');
    expect(await isInView('[aria-labelledby=led]')).toBe(true);
    await app.page.tap('[aria-labelledby=led] button');
    await app.expectText('The LED is on');
    expect(await isInView('[aria-label="The LED is on"]')).toBe(true);
  });

  test('the second click of a double click is ignored if the first put another control under the pointer', async () => {
    await app.press('Board', 'link');
    await app.press('Start scan');
    await app.pickDevice('Nano 33');
    const { x, y } = await (await app.findControl('Disconnect')).clickablePoint();
    const session = await app.page.createCDPSession();
    for (const type of ['mousePressed', 'mouseReleased']) {
      await session.send('Input.dispatchMouseEvent', { type, x, y, button: 'left', clickCount: 2 });
    }
    expect((await app.readSettings()).simulated.board).toBeDefined();
    await app.expectText('Connected to Nano');
  });

  test('Open focuses an empty secret field, and the focus moves nearby when its control is removed', async () => {
    const pressEnterOn = async (name) => (await app.findControl(name)).press('Enter');
    await app.chooseSimulatedLock();
    await pressEnterOn('Open');
    expect(await getFocusedName()).toBe("The lock's password");
    expect([await isInView('[name=secret]'), await isInView('form code')]).toEqual([true, true]);
    await app.enterSecret('OpenSesame');
    await pressEnterOn('Forget password');
    await app.expectText('There is no password');
    expect(await getFocusedName()).toBe("The lock's password");
    await (await app.findControl('Open')).focus();
    await app.runInSimulation('door.air.inRange = false');
    await app.expectText('Cannot reach');
    expect(await getFocusedName()).toBe('Door lock');
    await pressEnterOn('Forget lock');
    await app.expectText('Choose a lock first');
    expect(await getFocusedName()).toBe('Your lock');

    await app.press('Board', 'link');
    await pressEnterOn('Start scan');
    await pressEnterOn('Nano 33 BLE Sense c0ffee000003');
    await app.expectText('Connected to Nano');
    expect(await getFocusedName()).toBe('Sensor board');
    await pressEnterOn('Disconnect');
    await app.expectText('Start scan');
    await app.page.keyboard.press('Tab');
    expect(await getFocusedName()).toBe('Start scan');
  });
});
