export { type LoggerLike, RedactingLogger } from './redacting-logger';
export { withRedaction } from './with-redaction';
