import { AggregateRoot } from '@nestjs/cqrs';
import type { RegistrationDto } from './dtos';
import { type CustomerEvent, CustomerRegistered, type Plan, PlanChanged } from './events';

export class CustomerAccount extends AggregateRoot<CustomerEvent> {
  private plan?: Plan;

  constructor(private readonly id: string) {
    super();
  }

  get exists(): boolean {
    return this.plan !== undefined;
  }

  register({ name, email, phone, born, plan }: RegistrationDto): void {
    this.apply(new CustomerRegistered(this.id, name, email, phone ?? null, born ?? null, plan ?? 'free'));
  }

  changePlan(plan: Plan): void {
    if (plan !== this.plan) this.apply(new PlanChanged(this.id, plan));
  }

  onCustomerRegistered({ plan }: CustomerRegistered): void {
    this.plan = plan;
  }

  onPlanChanged({ plan }: PlanChanged): void {
    this.plan = plan;
  }
}
