import type { LogFields, Logger } from "../../net/logger.ts";
import { escapeControls } from "./terminal-text.ts";

export const LOG_LEVELS = ["debug", "info", "warn", "error"] as const;
export const LOG_FORMATS = ["auto", "text", "json"] as const;

type LogLevel = (typeof LOG_LEVELS)[number];

export interface LogSettings {
  readonly level: LogLevel;
  readonly format: (typeof LOG_FORMATS)[number];
}

export interface LogSink {
  readonly isTTY?: boolean;
  write(text: string, onWritten: () => void): unknown;
}

/** Past this many unwritten entries, more are dropped: a stalled reader must not stop a node. */
export const BACKLOG_MAX_ENTRIES = 10_000;

const COLOURS: Readonly<Record<LogLevel, number>> = { debug: 90, info: 36, warn: 33, error: 31 };

function jsonLine(level: LogLevel, message: string, fields: LogFields): string {
  const entry = { time: new Date().toISOString(), level, message };
  // Spread twice: the three come first on the line, and no field can replace them.
  return escapeControls(JSON.stringify({ ...entry, ...fields, ...entry }));
}

function textLine(level: LogLevel, message: string, fields: LogFields, inColour: boolean): string {
  const pairs = Object.entries(fields)
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) => {
      const isBare = /^[^\s"=]+$/.test(String(value));
      return ` ${key}=${isBare ? value : JSON.stringify(value)}`;
    });
  const label = level.toUpperCase().padEnd(5);
  const shown = inColour ? `\x1b[${COLOURS[level]}m${label}\x1b[0m` : label;
  return `${new Date().toISOString()} ${shown} ${escapeControls(message + pairs.join(""))}`;
}

/** A logger of one line per entry: by default text on a terminal, and JSON anywhere else. */
export function createLogger(settings: LogSettings, sink: LogSink = process.stderr): Logger {
  const isTerminal = sink.isTTY === true;
  const isText = settings.format === "text" || (settings.format === "auto" && isTerminal);
  const inColour = isTerminal && !process.env.NO_COLOR;

  let backlog = 0;
  let dropped = 0;

  function write(level: LogLevel, message: string, fields: LogFields = {}): void {
    if (backlog >= BACKLOG_MAX_ENTRIES) {
      dropped++;
      return;
    }
    const line = isText
      ? textLine(level, message, fields, inColour)
      : jsonLine(level, message, fields);
    backlog++;
    sink.write(`${line}\n`, onWritten);
  }

  function onWritten(): void {
    if (--backlog > 0 || dropped === 0) return;
    const count = dropped;
    dropped = 0;
    write("warn", "log entries were dropped, because the log was not being read", { count });
  }

  function at(level: LogLevel): Logger[LogLevel] {
    if (LOG_LEVELS.indexOf(level) < LOG_LEVELS.indexOf(settings.level)) return () => {};
    return (message, fields) => write(level, message, fields);
  }
  return { debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
}
