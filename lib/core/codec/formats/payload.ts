/** How the bytes inside a ciphertext are read. The numbers are those of `proto/default.proto`. */
export const Kind = { Utf8: 0, Bytes: 1, Utf16: 2, Serialized: 3 } as const;
export type Kind = (typeof Kind)[keyof typeof Kind];

/** What a ciphertext says about itself in the clear. */
export interface Description {
  kind: Kind;
  /** How many layers of encryption are inside this one. */
  depth: number;
  partial?: Uint8Array;
  typeName?: string;
  typeRevision?: string;
}

/** What goes into one layer of encryption. */
export interface Payload extends Description {
  content: string | Uint8Array;
}

/** Text or bytes: the two forms that a ciphertext takes. */
export type Stored = string | Uint8Array;

export function encodingOf(kind: Kind): 'utf8' | 'utf16le' {
  return kind === Kind.Utf16 ? 'utf16le' : 'utf8';
}

export function byteLengthOf({ content, kind }: Payload): number {
  return typeof content === 'string' ? Buffer.byteLength(content, encodingOf(kind)) : content.length;
}

/** A copy with memory of its own, as a `Buffer` or a plain `Uint8Array`, whichever `model` is. */
export function bytesLike(model: unknown, bytes: Uint8Array): Uint8Array {
  return model instanceof Uint8Array && !Buffer.isBuffer(model) ? new Uint8Array(bytes) : Buffer.from(bytes);
}
