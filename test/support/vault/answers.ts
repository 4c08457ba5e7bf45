import { randomUUID } from 'node:crypto';

export interface Answer {
  status: number;
  body?: any;
  headers?: Record<string, string>;
}

export const EMPTY: Answer = { status: 204, body: null };
export const failure = (status: number, ...errors: string[]): Answer => ({ status, body: { errors } });
export const DENIED = failure(403, '1 error occurred:\n\t* permission denied\n\n');

export function envelope(data: unknown, extra = {}, status = 200): Answer {
  const base = { request_id: randomUUID(), lease_id: '', renewable: false, lease_duration: 0 };
  return { status, body: { ...base, data, wrap_info: null, warnings: null, auth: null, ...extra } };
}

export function listing(paths: Iterable<string>, folder: string): Answer {
  const names = [...paths]
    .filter((path) => path.startsWith(folder))
    .map((path) => /^[^/]*\/?/.exec(path.slice(folder.length))[0]);
  return names.length > 0 ? envelope({ keys: [...new Set(names)].sort() }) : failure(404);
}
