import { type ReactNode, useId } from 'react';
import { Icon, type IconName } from './icon.tsx';

/** Makes a heading receive the focus when a control in its section is removed. See `installFocusFallback`. */
export const FOCUS_FALLBACK_PROPS = { tabIndex: -1, 'data-focus-fallback': true };

export function Card(props: { title: string; kind?: string; aside?: ReactNode; children: ReactNode }): ReactNode {
  return (
    <section className={`card ${props.kind ?? ''}`}>
      <header>
        <h2 {...FOCUS_FALLBACK_PROPS}>{props.title}</h2>
        {props.aside}
      </header>
      {props.children}
    </section>
  );
}

export function Banner(props: { title: string; detail: string; children?: ReactNode }): ReactNode {
  return (
    <div className="banner" role="alert">
      <p>
        <strong>{props.title}</strong>
        {props.detail}
      </p>
      {props.children}
    </div>
  );
}

export function EmptyState({ icon, children }: { icon: IconName; children: ReactNode }): ReactNode {
  return (
    <div className="empty">
      <Icon name={icon} />
      {children}
    </div>
  );
}

interface SwitchProps {
  label: string;
  hint?: string;
  checked: boolean;
  onChange(checked: boolean): unknown;
}

export function Switch({ label, hint, checked, onChange }: SwitchProps): ReactNode {
  const id = useId();
  return (
    <div className="switch">
      <div>
        <label htmlFor={id}>{label}</label>
        {hint && <small id={`${id}hint`}>{hint}</small>}
      </div>
      <input
        id={id}
        type="checkbox"
        role="switch"
        checked={checked}
        aria-describedby={hint && `${id}hint`}
        onChange={(event) => onChange(event.target.checked)}
      />
    </div>
  );
}

export function ErrorMessage({ children }: { children: string }): ReactNode {
  return (
    <p className="problem" role="alert">
      {children}
    </p>
  );
}
