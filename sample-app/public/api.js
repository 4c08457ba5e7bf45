/** A request that failed. `fields` says what is wrong with each field of a form, if that was the cause. */
export class ApiError extends Error {
  constructor(/** @type {string} */ message, /** @type {Record<string, string>} */ fields = {}) {
    super(message);
    this.fields = fields;
  }
}

/** @type {(method: string, path: string, body?: object) => Promise<Response>} */
export async function request(method, path, body) {
  const headers = body && { 'content-type': 'application/json' };
  const response = await fetch(path, { method, headers, body: body && JSON.stringify(body) }).catch(() => {
    throw new ApiError('The server cannot be reached.');
  });
  if (response.ok) return response;
  // A proxy in between may answer with something other than JSON.
  const { message = `The server failed with status ${response.status}.`, fields } = await response
    .json()
    .catch(() => ({}));
  throw new ApiError([message].flat().join(' '), fields);
}

/** @type {(method: string, path: string, body?: object) => Promise<any>} */
export async function call(method, path, body) {
  return (await request(method, path, body)).json();
}
