import { Type } from 'class-transformer';
import { isEmail, IsIn, IsInt, isISO8601, IsOptional, IsUUID, Max, Min } from 'class-validator';
import { DataSubjectId } from 'nestjs-gdpr';
import { IsText } from '../validation';
import { type Plan, PLANS } from './events';
import { BirthDate, Erasable, Phone } from './personal-fields';

const isName = (text: string): boolean => text.trim() !== '' && text.length <= 200;
const isPhone = (text: string): boolean =>
  /^\+?[\d ()./-]{5,30}$/.test(text) && text.replace(/\D/g, '').length >= 5;
const isBirthDate = (text: string): boolean =>
  /^(19|2\d)\d\d-\d\d-\d\d$/.test(text) && isISO8601(text, { strict: true }) && new Date(text) <= new Date();

export class PlanDto {
  @IsIn(PLANS) plan!: Plan;
}

export class RegistrationDto {
  @IsText(isName, 'Enter a name of up to 200 characters.') @Erasable() name!: string;

  @IsText(isEmail, 'Enter an address such as name@example.com.') @Erasable() email!: string;

  @IsOptional() @IsText(isPhone, 'Enter a number such as +1 202 555 0143.') @Phone() phone?: string | null;

  @IsOptional() @IsText(isBirthDate, 'Enter a date between 1900 and today.') @BirthDate() born?:
    string | null;

  @IsOptional() @IsIn(PLANS) plan?: Plan;
}

/** What travels to and from another service that shares the key store. */
export class TransferDto extends RegistrationDto {
  @IsUUID() @DataSubjectId() id!: string;
}

const SearchText = (): PropertyDecorator =>
  IsText((text) => text.length <= 320, 'Search for a shorter text.');

export class SearchDto {
  /** A whole e-mail address. */
  @IsOptional() @SearchText() email?: string;
  /** A whole e-mail address, or part of a name. */
  @IsOptional() @SearchText() search?: string;
  @IsIn(['newest', 'name', '-name']) sort: 'newest' | 'name' | '-name' = 'newest';
  @Type(() => Number) @IsInt() @Min(1) @Max(1_000_000) page: number = 1;
  @Type(() => Number) @IsInt() @Min(1) @Max(50) pageSize: number = 50;
}
