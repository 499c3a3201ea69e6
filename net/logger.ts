export type LogFields = Record<string, string | number | boolean | null | undefined>;

/** Messages are fixed text. Anything that came from outside goes in `fields`, which are escaped. */
export interface Logger {
  debug(message: string, fields?: LogFields): void;
  info(message: string, fields?: LogFields): void;
  warn(message: string, fields?: LogFields): void;
  error(message: string, fields?: LogFields): void;
}
