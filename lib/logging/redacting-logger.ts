import { redact } from '../core';
import { missingPeer } from '../core/spi';
import { hasMethods } from '../support/replace-method';
import { isObject } from '../support/values';

/** Nest's `LoggerService`. */
export interface LoggerLike {
  log(message: unknown, ...params: unknown[]): unknown;
  error(message: unknown, ...params: unknown[]): unknown;
  warn(message: unknown, ...params: unknown[]): unknown;
  debug?(message: unknown, ...params: unknown[]): unknown;
  verbose?(message: unknown, ...params: unknown[]): unknown;
  fatal?(message: unknown, ...params: unknown[]): unknown;
  setLogLevels?(levels: string[]): unknown;
}

type Level = Exclude<keyof LoggerLike, 'setLogLevels'>;

/** A logger for Nest that redacts all that it is given, and passes it on to another. */
export class RedactingLogger implements LoggerLike {
  private readonly logger: LoggerLike;

  /** Takes the logger to write with, or else the options or the context of the `ConsoleLogger` that it makes. */
  constructor(logger: LoggerLike | Record<string, unknown> | string = {}) {
    this.logger =
      isObject(logger) && hasMethods(logger, 'log') ? (logger as LoggerLike) : consoleLogger(logger);
  }

  /** Writes a redacted copy at the level `log`. */
  log(message: unknown, ...params: unknown[]): void {
    this.write('log', [message, ...params]);
  }

  /** Writes a redacted copy at the level `error`. */
  error(message: unknown, ...params: unknown[]): void {
    this.write('error', [message, ...params]);
  }

  /** Writes a redacted copy at the level `warn`. */
  warn(message: unknown, ...params: unknown[]): void {
    this.write('warn', [message, ...params]);
  }

  /** Writes a redacted copy at the level `debug`. */
  debug(message: unknown, ...params: unknown[]): void {
    this.write('debug', [message, ...params]);
  }

  /** Writes a redacted copy at the level `verbose`. */
  verbose(message: unknown, ...params: unknown[]): void {
    this.write('verbose', [message, ...params]);
  }

  /** Writes a redacted copy at the level `fatal`. */
  fatal(message: unknown, ...params: unknown[]): void {
    this.write('fatal', [message, ...params]);
  }

  /** Sets the levels of the logger that it writes with. */
  setLogLevels(levels: string[]): void {
    this.logger.setLogLevels?.(levels);
  }

  private write(level: Level, args: [unknown, ...unknown[]]): void {
    this.logger[level]?.(...redact(args));
  }
}

function consoleLogger(options: unknown): LoggerLike {
  let nest: { ConsoleLogger: new (options: unknown) => LoggerLike };
  try {
    nest = require('@nestjs/common') as typeof nest;
  } catch (error) {
    throw missingPeer('@nestjs/common', 'RedactingLogger', error);
  }
  return new nest.ConsoleLogger(options);
}
