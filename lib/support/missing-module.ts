/**
 * For the `catch` around `require('an-optional-peer')`. A bundler follows a `require` only if its name is a literal,
 * and lets it fail only inside a `try`, so each place writes those out. A peer that is there but broken throws.
 */
export function undefinedIfMissing(name: string, error: unknown): undefined {
  const { code, message = '' } = Object(error) as Partial<NodeJS.ErrnoException>;
  if (code === 'MODULE_NOT_FOUND' && message.split('\n')[0].includes(`'${name}`)) return undefined;
  throw error;
}
