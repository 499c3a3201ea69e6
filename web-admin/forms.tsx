/** @jsxImportSource hono/jsx */
import { createContext, type FC, type PropsWithChildren, useContext } from "hono/jsx";
import type { Fields } from "./view.ts";

export interface Posting {
  readonly csrfToken: string;
  /** A form that has just been refused, so that what was typed into it is not lost. */
  readonly refused?: Fields | undefined;
}

export const PostingContext = createContext<Posting>({ csrfToken: "" });

/** The action of the form that a field is in. */
const ActionContext = createContext("");

type Hidden = Readonly<Record<string, string>>;

const HiddenFields: FC<{ fields: Hidden }> = ({ fields }) => (
  <>
    {Object.entries(fields).map(([name, value]) => (
      <input type="hidden" name={name} value={value} />
    ))}
  </>
);

interface FormProps {
  /** One of the page's actions. */
  readonly action: string;
  /** Where to post, if not to the page itself. */
  readonly to?: string;
  readonly hidden?: Hidden;
  /** The browser asks this first. */
  readonly confirm?: string | undefined;
  readonly layout?: "row" | "column" | "bare";
}

export const Form: FC<PropsWithChildren<FormProps>> = (props) => (
  <form method="post" action={props.to} class={props.layout ?? "row"} data-confirm={props.confirm}>
    <HiddenFields
      fields={{ csrf: useContext(PostingContext).csrfToken, act: props.action, ...props.hidden }}
    />
    <ActionContext.Provider value={props.action}>{props.children}</ActionContext.Provider>
  </form>
);

/** A form that is only a button. `of` tells a screen reader which of many it is. */
export const ActionButton: FC<FormProps & { label: string; of?: string; isDanger?: boolean }> = ({
  label,
  of,
  isDanger,
  ...form
}) => (
  <Form {...form} layout="bare">
    <button
      type="submit"
      class={isDanger ? "danger" : undefined}
      aria-label={of && `${label} ${of}`}
    >
      {label}
    </button>
  </Form>
);

export const Submit: FC<PropsWithChildren> = ({ children }) => (
  <button type="submit" class="primary">
    {children}
  </button>
);

function useValue(name: string, initial: string | undefined): string | undefined {
  const { refused } = useContext(PostingContext);
  return refused?.("act") === useContext(ActionContext) ? refused(name) : initial;
}

/** A hidden value that is new with each page, but stays the same when a refused form is sent again. */
export const Nonce: FC<{ name: string }> = ({ name }) => (
  <input type="hidden" name={name} value={useValue(name, crypto.randomUUID())} />
);

interface FieldProps {
  readonly label: string;
  readonly name: string;
  readonly value?: string | undefined;
  readonly type?: "text" | "password" | "number" | "url";
  readonly placeholder?: string;
  readonly autocomplete?: "username" | "current-password" | "new-password";
  readonly required?: boolean;
  readonly autofocus?: boolean;
  readonly minlength?: number;
  readonly min?: number;
  readonly step?: "any";
  readonly isWide?: boolean;
}

export const Field: FC<FieldProps> = ({ label, value, isWide, ...input }) => {
  const typed = useValue(input.name, value);
  return (
    <label class={isWide ? "field wide" : "field"}>
      <span>{label}</span>
      <input
        autocomplete="off"
        autocapitalize="none"
        {...input}
        value={input.type === "password" ? undefined : typed}
      />
    </label>
  );
};

export const Choice: FC<{ label: string; name: string; options: Hidden; value: string }> = ({
  label,
  name,
  options,
  value,
}) => {
  const chosen = useValue(name, value);
  return (
    <label class="field">
      <span>{label}</span>
      <select name={name}>
        {Object.entries(options).map(([option, text]) => (
          <option value={option} selected={option === chosen}>
            {text}
          </option>
        ))}
      </select>
    </label>
  );
};

/** A box whose text goes into the query, as `name`. */
export const Search: FC<{
  label: string;
  name: string;
  value: string;
  to?: string;
  hidden?: Hidden;
  button?: string;
}> = ({ label, name, value, to, hidden = {}, button = "Search" }) => (
  <search>
    <form class="search" action={to}>
      <HiddenFields fields={hidden} />
      <input type="search" name={name} value={value} placeholder={label} aria-label={label} />
      <button type="submit">{button}</button>
    </form>
  </search>
);
