import { DataSubjectId, PersonalData } from 'nestjs-gdpr/core';

/** The smallest subject, for benchmarks of keys and not of values. */
export class Member {
  constructor(id) {
    this.id = id;
    this.name = 'Ada Example';
  }
}
DataSubjectId()(Member.prototype, 'id');
PersonalData()(Member.prototype, 'name');
