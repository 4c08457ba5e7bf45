import { DataSubjectId } from 'nestjs-gdpr';
import { BirthDate, Erasable, Phone } from './personal-fields';

export const PLANS = ['free', 'pro', 'team'] as const;
export type Plan = (typeof PLANS)[number];

export class CustomerRegistered {
  constructor(
    @DataSubjectId() readonly customerId: string,
    @Erasable() readonly name: string,
    @Erasable() readonly email: string,
    @Phone() readonly phone: string | null,
    @BirthDate() readonly born: string | null,
    readonly plan: Plan,
  ) {}
}

export class PlanChanged {
  constructor(
    readonly customerId: string,
    readonly plan: Plan,
  ) {}
}

export type CustomerEvent = CustomerRegistered | PlanChanged;
