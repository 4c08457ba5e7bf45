import { isObject, isTextOrBytes } from '../../../support/values';
import { mayBeCiphertext } from '../../codec/formats/recognize';
import { checkMembers, checkSize, MAX_STORED_BYTES } from '../../limits';

/** Holds the collections of one property to the limits, while they are read and before memory is spent on them. */
export class MemberCount {
  private members = 0;
  private bytes = 0;

  constructor(
    private readonly label: string,
    private readonly isEncrypting: boolean,
  ) {}

  add(member: unknown): void {
    // What was once stored must open, whatever the limits were then.
    if (!this.isEncrypting && (isObject(member) || mayBeCiphertext(member))) return;
    checkMembers(++this.members, this.label);
    if (isTextOrBytes(member)) checkSize((this.bytes += member.length), MAX_STORED_BYTES, this.label);
  }
}
