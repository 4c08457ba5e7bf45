import { IsEmail, IsIn, IsISO8601, IsOptional, IsString, IsUUID, Matches, MaxLength } from 'class-validator';
import { DataSubjectId } from 'nestjs-gdpr';
import { type Plan, PLANS } from './events';
import { BirthDate, Erasable, Phone } from './personal-fields';

export class PlanDto {
  @IsIn(PLANS) plan!: Plan;
}

export class RegistrationDto {
  @IsString() @MaxLength(200) @Matches(/\S/, { message: 'name must not be blank' }) @Erasable() name!: string;

  @IsEmail() @Erasable() email!: string;

  @IsOptional()
  @Matches(/^\+?[\d ()/-]{5,30}$/, { message: 'phone must be a telephone number' })
  @Phone()
  phone?: string | null;

  @IsOptional()
  @IsISO8601({ strict: true })
  @Matches(/^\d{4}-\d\d-\d\d$/, { message: 'born must be a date, such as 1990-04-21' })
  @BirthDate()
  born?: string | null;

  @IsOptional() @IsIn(PLANS) plan?: Plan;
}

/** What travels to and from another service that shares the key store. */
export class TransferDto extends RegistrationDto {
  @IsUUID() @DataSubjectId() id!: string;
}

export class SearchDto {
  @IsOptional() @IsString() email?: string;
}
