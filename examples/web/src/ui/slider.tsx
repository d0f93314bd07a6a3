import { type CSSProperties, type PointerEvent, type ReactNode, useRef } from 'react';

/** The horizontal distance after which a touch counts as a drag. */
const MIN_DRAG_PX = 10;

interface Props {
  label: string;
  /** Undefined while the value is unknown. */
  value: number | undefined;
  min?: number;
  max: number;
  unit?: string;
  color?: string;
  disabled?: boolean;
  onChange(value: number): unknown;
}

export function Slider({ label, value, min = 0, max, unit = '', color, disabled, onChange }: Props): ReactNode {
  // A browser moves the thumb as soon as a touch starts, even if that touch then scrolls the page. So the value is
  // buffered until the touch is known to be a tap or a drag.
  const touch = useRef<{ x: number; y: number; pendingValue?: number }>(undefined);
  const commitPendingValue = (): void => {
    const pendingValue = touch.current?.pendingValue;
    touch.current = undefined;
    if (pendingValue !== undefined) onChange(pendingValue);
  };
  const onPointerDown = ({ pointerType, clientX: x, clientY: y }: PointerEvent): void => {
    touch.current = pointerType === 'touch' ? { x, y } : undefined;
  };
  const onPointerMove = ({ clientX, clientY }: PointerEvent): void => {
    const { x = clientX, y = clientY } = touch.current ?? {};
    if (Math.abs(clientX - x) > Math.max(MIN_DRAG_PX, Math.abs(clientY - y))) commitPendingValue();
  };
  const discardTouch = (): void => {
    touch.current = undefined;
  };

  const style = { '--fill': `${(((value ?? min) - min) / (max - min)) * 100}%`, '--color': color } as CSSProperties;
  return (
    <label className="slider" style={style}>
      <span>{label}</span>
      <input
        type="range"
        value={value ?? min}
        aria-valuetext={value === undefined ? 'not known' : undefined}
        {...{ min, max, disabled, onPointerDown, onPointerMove }}
        onPointerUp={commitPendingValue}
        onTouchEnd={discardTouch}
        onTouchCancel={discardTouch}
        onChange={({ target }) => {
          if (touch.current) touch.current.pendingValue = target.valueAsNumber;
          else onChange(target.valueAsNumber);
        }}
      />
      <span aria-hidden="true">{value === undefined ? '–' : value + unit}</span>
    </label>
  );
}
