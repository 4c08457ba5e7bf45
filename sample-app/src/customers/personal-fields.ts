import { type FieldDecorator, keepLast, keepYear, PersonalData } from 'nestjs-gdpr';

// Events, the projection and DTOs share these, so that what erasure leaves in one can be written to another.
export const Erasable = (): FieldDecorator => PersonalData({ replacement: '[erased]' });
export const Phone = (): FieldDecorator => PersonalData({ replacement: keepLast(2) });
export const BirthDate = (): FieldDecorator => PersonalData({ replacement: keepYear() });
