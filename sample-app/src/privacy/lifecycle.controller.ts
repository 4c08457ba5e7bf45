import { Controller, Delete, Put } from '@nestjs/common';
import { KeyService, type SubjectStatus } from 'nestjs-gdpr';
import { CustomerId } from '../customers/customer-id';

const GRACE_PERIOD_MS = 30 * 24 * 60 * 60 * 1000;
/** A reason stays in the ledger for ever, so it names a case and not a person. */
const LEGAL_HOLD = { reason: 'Case 2041' };

/** What can happen to a customer's data short of erasure. Each state is set with PUT, and taken back with DELETE. */
@Controller('customers/:id')
export class LifecycleController {
  constructor(private readonly keys: KeyService) {}

  @Put('closure')
  close(@CustomerId() id: string): Promise<SubjectStatus> {
    const at = new Date(Date.now() + GRACE_PERIOD_MS);
    return this.keys.scheduleErasure(id, { at, reason: 'Account closed' });
  }

  @Delete('closure')
  reopen(@CustomerId() id: string): Promise<SubjectStatus> {
    return this.keys.cancelErasure(id, { reason: 'Account reopened' });
  }

  @Put('restriction')
  restrict(@CustomerId() id: string): Promise<SubjectStatus> {
    return this.keys.restrict(id, { reason: 'Accuracy contested' });
  }

  @Delete('restriction')
  unrestrict(@CustomerId() id: string): Promise<SubjectStatus> {
    return this.keys.unrestrict(id, { reason: 'Accuracy confirmed' });
  }

  @Put('hold')
  hold(@CustomerId() id: string): Promise<SubjectStatus> {
    return this.keys.hold(id, LEGAL_HOLD);
  }

  @Delete('hold')
  release(@CustomerId() id: string): Promise<SubjectStatus> {
    return this.keys.release(id, LEGAL_HOLD);
  }
}
