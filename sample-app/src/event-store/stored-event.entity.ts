import { Column, Entity, Index, PrimaryGeneratedColumn } from 'typeorm';

/** A row of the event log. It is written once, and never changed or deleted. */
@Entity('events')
export class StoredEvent {
  @PrimaryGeneratedColumn() position!: number;
  @Index() @Column('varchar') stream!: string;
  @Column('varchar') type!: string;
  @Column('text') data!: string;
}
